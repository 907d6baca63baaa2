package api

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/alerts"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/raftstore"
	"github.com/pgstow/pgstow/test/pgtest"
)

const password = "correct horse battery"

// rig is an API on loopback, with a real store and a real archive.
type rig struct {
	t       *testing.T
	url     string
	server  *Server
	store   *raftstore.Store
	archive *pgtest.DB
	log     *logBuffer
	// admin is the first admin, and stranger has no token.
	admin, stranger client
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logBuffer) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newRig(t *testing.T, settings config.Server) *rig {
	t.Parallel()
	return newRigOn(t, settings, pgtest.Archive(t))
}

func newRigOn(t *testing.T, settings config.Server, archive *pgtest.DB) *rig {
	return newNode(t, settings, archive, must(raftstore.Open(raftstore.Options{Dir: t.TempDir()})))
}

func newNode(t *testing.T, settings config.Server, archive *pgtest.DB, store *raftstore.Store) *rig {
	r := &rig{t: t, archive: archive, log: &logBuffer{}, store: store}
	t.Cleanup(func() {
		if err := r.store.Close(); err != nil || t.Failed() {
			t.Logf("close the store: %v; the log:\n%s", err, r.log)
		}
	})
	r.update(func(tx *kv.Tx) error {
		registry.PutDefaults(tx, registry.Defaults{Archive: archive.URL})
		return nil
	})
	r.server, r.url = r.serve(settings)
	<-r.server.adminMade
	r.stranger = client{t: t, url: r.url, http: &http.Client{}}
	r.admin = r.loginAs(must(accounts.Get(must(r.store.Read(t.Context())), accounts.AdminName)))
	return r
}

// serve starts an API on the rig's store. A second one stands for another node.
func (r *rig) serve(settings config.Server) (*Server, string) {
	log := slog.New(slog.NewTextHandler(r.log, nil))
	hub := alerts.New(r.store, settings.Alerts, log)
	server := must(New(Options{
		Config: settings, Store: r.store, Alerts: hub, Log: log, AdminPassword: password,
		Ready:   func() error { return nil },
		Metrics: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { must(w.Write([]byte("up 1\n"))) }),
		Cluster: func(ctx context.Context) (model.Cluster, error) {
			return registry.Describe(r.store.Local(), r.store.Status(ctx))
		},
	}))
	listener := must(new(net.ListenConfig).Listen(r.t.Context(), "tcp", "127.0.0.1:0"))
	r.background(hub.Run)
	r.background(func(ctx context.Context) {
		if err := server.Serve(ctx, listener); err != nil {
			r.t.Error(err)
		}
	})
	return server, "http://" + listener.Addr().String()
}

// background runs work until the test ends, and waits for it then.
func (r *rig) background(work func(context.Context)) {
	var running sync.WaitGroup
	running.Go(func() { work(r.t.Context()) })
	r.t.Cleanup(running.Wait)
}

func (r *rig) update(change func(*kv.Tx) error) {
	r.t.Helper()
	if err := r.store.Update(r.t.Context(), change); err != nil {
		r.t.Fatal(err)
	}
}

// user makes an account whose verified email is name@example.com, and logs it in without the cost of a password.
func (r *rig) user(name string, roles ...string) client {
	r.t.Helper()
	user := accounts.NewUser(name)
	user.Email, user.EmailVerified = name+"@example.com", true
	r.update(func(tx *kv.Tx) error { return accounts.Create(tx, user) })
	if len(roles) > 0 {
		r.admin.patch("/users/"+name, `{"roles": ["`+strings.Join(roles, `", "`)+`"]}`).want(http.StatusOK)
	}
	return r.loginAs(user)
}

func (r *rig) loginAs(user accounts.User) client {
	var tokens accounts.Tokens
	r.update(func(tx *kv.Tx) (err error) {
		tokens, err = accounts.Login(tx, user)
		return err
	})
	return r.stranger.bearing(tokens.Access)
}

// register stores a source and its policies, with no preflight.
func (r *rig) register(source model.Source, policies ...model.Policy) {
	r.t.Helper()
	r.update(func(tx *kv.Tx) error {
		err := registry.PutSource(tx, source)
		for i := 0; i < len(policies) && err == nil; i++ {
			_, err = registry.PutPolicy(tx, source.Name, policies[i], "test")
		}
		return err
	})
}
