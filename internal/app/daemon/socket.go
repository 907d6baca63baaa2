package daemon

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/raftstore"
)

// Whichever process holds the store answers other commands on a Unix socket. Its folder admits only
// the owner of data_dir, who could read the store's files anyway.
const (
	socketFolder = "control"
	socketFile   = "socket"
	// maxSocketPath is below the least limit of any system.
	maxSocketPath = 100
)

// storeCopy is the answer to /store.
type storeCopy struct {
	Daemon bool
	// Stale says why the copy may be behind, or is empty.
	Stale              string
	Node, Cluster, Key string
	State              []byte
}

// atSocket calls use with a path to the socket that is short enough to bind or dial.
func atSocket[T any](dataDir string, use func(path string) (T, error)) (result T, err error) {
	folder := filepath.Join(dataDir, socketFolder)
	if len(filepath.Join(folder, socketFile)) > maxSocketPath {
		short, err := os.MkdirTemp("", "pgstow")
		if err != nil {
			return result, err
		}
		defer os.RemoveAll(short)
		if err := os.Symlink(folder, filepath.Join(short, "d")); err != nil {
			return result, err
		}
		folder = filepath.Join(short, "d")
	}
	return use(filepath.Join(folder, socketFile))
}

// serveSocket answers until the returned function is called. Without the socket the work goes on.
func (e Env) serveSocket(store *raftstore.Store, daemon bool) (stop func()) {
	folder := filepath.Join(e.Config.DataDir, socketFolder)
	listener, err := listenOnSocket(e.Config.DataDir)
	if err != nil {
		e.Log.Warn("other commands will not work while this one runs", "error", err)
		return func() {}
	}
	server := &http.Server{Handler: socketRoutes(store, daemon), ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = server.Serve(listener) }() // It ends only when it is closed.
	return func() {
		_ = server.Close()
		_ = os.RemoveAll(folder) // The next start clears it otherwise.
	}
}

func listenOnSocket(dataDir string) (net.Listener, error) {
	folder := filepath.Join(dataDir, socketFolder)
	if err := errors.Join(os.RemoveAll(folder), os.Mkdir(folder, 0o700)); err != nil {
		return nil, err
	}
	return atSocket(dataDir, func(path string) (net.Listener, error) {
		return new(net.ListenConfig).Listen(context.Background(), "unix", path)
	})
}

func socketRoutes(store *raftstore.Store, daemon bool) http.Handler {
	mux := http.NewServeMux()
	route(mux, "store", func(ctx context.Context, _ string) (storeCopy, error) {
		reply := storeCopy{Daemon: daemon, Node: store.ID(), Cluster: store.ClusterID()}
		if _, err := store.Read(ctx); err != nil {
			reply.Stale = err.Error()
		}
		var encoded bytes.Buffer
		state := store.Local()
		err := state.Encode(&encoded)
		reply.Key, reply.State = string(state.Key()), encoded.Bytes()
		return reply, err
	})
	route(mux, "cluster", func(ctx context.Context, _ string) (model.Cluster, error) { return describeCluster(ctx, store) })
	route(mux, "remove", func(ctx context.Context, node string) (bool, error) { return true, store.Remove(ctx, node) })
	route(mux, "admin", func(ctx context.Context, password string) (bool, error) {
		return true, resetAdmin(ctx, store, password)
	})
	route(mux, "hold", func(ctx context.Context, request string) (holdReply, error) { return changeHold(ctx, store, request) })
	return mux
}

func describeCluster(ctx context.Context, store *raftstore.Store) (model.Cluster, error) {
	cluster := store.Status(ctx)
	return registry.Describe(store.Local(), cluster)
}

func route[T any](mux *http.ServeMux, name string, serve func(ctx context.Context, argument string) (T, error)) {
	mux.HandleFunc("POST /"+name, func(w http.ResponseWriter, r *http.Request) {
		argument, err := io.ReadAll(r.Body)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		reply, err := serve(r.Context(), string(argument))
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		_ = json.NewEncoder(w).Encode(reply) // A command that has gone needs no answer.
	})
}
