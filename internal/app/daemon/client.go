package daemon

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/audit"
	"github.com/pgstow/pgstow/raftstore"
)

// ErrNotRunning means that no process answers in data_dir.
var ErrNotRunning = errors.New("pgstow is not running on this data_dir")

func ask[T any](ctx context.Context, dataDir, name, argument string) (reply T, err error) {
	client := http.Client{Timeout: 30 * time.Second, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			conn, err := atSocket(dataDir, func(path string) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "unix", path) })
			if err != nil {
				return nil, fmt.Errorf("%w (%w)", ErrNotRunning, err)
			}
			return conn, nil
		},
	}}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://pgstow/"+name, strings.NewReader(argument))
	if err != nil {
		return reply, err
	}
	response, err := client.Do(request)
	if err != nil {
		return reply, errors.Unwrap(err) // The URL would only mislead.
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return reply, fmt.Errorf("read the running daemon's answer: %w", err)
	}
	if response.StatusCode != http.StatusOK {
		return reply, errors.New(strings.TrimSpace(string(body)))
	}
	err = json.Unmarshal(body, &reply)
	return reply, err
}

// View is the store as a command sees it.
type View struct {
	raftstore.Copy
	// Running tells that a process holds the store; Daemon, that it is `pgstow run`.
	Running, Daemon bool
	// Specs are the store's sources with the file's changes applied.
	Specs []model.Spec
}

// Peek reads the store, from the process that holds it or else from its files. It changes nothing.
func (e Env) Peek(ctx context.Context) (view View, err error) {
	reply, err := ask[storeCopy](ctx, e.Config.DataDir, "store", "")
	if errors.Is(err, ErrNotRunning) {
		if view.Copy, err = raftstore.Load(e.Config.DataDir); !errors.Is(err, raftstore.ErrInUse) {
			return view, err
		}
		reply, err = ask[storeCopy](ctx, e.Config.DataDir, "store", "") // It was just starting.
	}
	if err != nil {
		return view, err
	}
	if reply.Stale != "" {
		e.Log.Warn("this node's copy of the store may be behind", "error", reply.Stale)
	}
	state, err := kv.Decode(bytes.NewReader(reply.State))
	if err != nil {
		return view, err
	}
	held := raftstore.Copy{State: state.WithKey(cmp.Or(kv.Key(reply.Key), kv.NewKey())), Node: reply.Node, Cluster: reply.Cluster}
	return View{Copy: held, Running: true, Daemon: reply.Daemon}, nil
}

// Inspect is Peek, with Specs.
func (e Env) Inspect(ctx context.Context) (View, error) {
	view, err := e.Peek(ctx)
	if err != nil {
		return view, err
	}
	view.Specs, err = e.plan(view.State, view.Node)
	return view, err
}

// InForce is Inspect, but beside a daemon Specs leave out the edits that it has not read yet.
func (e Env) InForce(ctx context.Context) (View, error) {
	view, err := e.Inspect(ctx)
	if err != nil || !view.Daemon {
		return view, err
	}
	for i, planned := range view.Specs {
		if stored, err := registry.Spec(view.State, planned.Source.Name); err == nil {
			view.Specs[i] = stored
		}
	}
	return view, nil
}

// ClusterStatus asks the running node for the membership.
func (e Env) ClusterStatus(ctx context.Context) (model.Cluster, error) {
	return ask[model.Cluster](ctx, e.Config.DataDir, "cluster", "")
}

// RemoveNode asks the running node to take a member out of the cluster.
func (e Env) RemoveNode(ctx context.Context, name string) error {
	_, err := ask[bool](ctx, e.Config.DataDir, "remove", name)
	return err
}

// ResetAdmin sets the password of admin, and gives that account its rights back.
func (e Env) ResetAdmin(ctx context.Context, password string) error {
	if _, err := ask[bool](ctx, e.Config.DataDir, "admin", password); !errors.Is(err, ErrNotRunning) {
		return err
	}
	if e.Config.Cluster != nil {
		return Refuse("in a cluster, run this beside a node that is up")
	}
	store, err := e.open(nil)
	if err != nil {
		return err
	}
	return errors.Join(resetAdmin(ctx, store, password), store.Close())
}

func resetAdmin(ctx context.Context, store kv.Store, password string) error {
	return accounts.ResetAdmin(ctx, audit.Audited{Store: store, Stage: func(_ context.Context, tx *kv.Tx) error {
		return audit.Stage(tx, audit.Entry{Actor: "cli", Action: "user.reset_admin", Target: "/users/" + accounts.AdminName, Outcome: audit.OK})
	}}, password)
}
