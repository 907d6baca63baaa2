package api

import (
	"context"
	"encoding/csv"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/history/audit"
	"github.com/pgstow/pgstow/raftstore"
	"github.com/pgstow/pgstow/test/pgtest"
)

// afterCommit is a store that shows each state that a commit leaves, as a crash at that moment would.
type afterCommit struct {
	*raftstore.Store
	states chan *kv.State
}

func (a afterCommit) Update(ctx context.Context, change func(*kv.Tx) error) error {
	err := a.Store.Update(ctx, change)
	a.states <- a.Local()
	return err
}

func TestAChangeIsNeverWithoutItsAuditEntry(t *testing.T) {
	r := newRig(t, config.Server{})
	// A second store, whose archive is not configured yet, so that nothing leaves its outbox.
	store := afterCommit{must(raftstore.Open(raftstore.Options{Dir: t.TempDir()})), make(chan *kv.State, 100)}
	defer store.Close()
	options := r.server.options
	options.Store = store
	server := must(New(options))
	pgtest.Must(t, accounts.ResetAdmin(t.Context(), store.Store, password))
	node := httptest.NewServer(server.router) // It does no background work, and loses its memory when it stops.
	defer node.Close()
	admin := (&rig{t: t, store: store.Store, stranger: client{t: t, url: node.URL, http: node.Client()}}).loginAs(must(accounts.Get(store.Local(), "admin")))
	admin.with("X-Request-Id", "the-change").post("/services", `{"name": "store"}`).want(http.StatusCreated)

	const outbox = kv.Table[json.RawMessage]("audit_outbox")
	for len(store.states) > 0 {
		if state := <-store.states; registry.Services.Has(state, "store") && outbox.Count(state) != 1 {
			t.Errorf("a crash at index %d would leave the change with %d entries", state.Index(), outbox.Count(state))
		}
	}
	// Two other nodes find the entry, and a draft whose request never finished.
	pgtest.Must(t, store.Store.Update(t.Context(), func(tx *kv.Tx) error {
		return errors.Join(audit.StageDraft(tx, audit.Entry{Action: "service.create", RequestID: "crashed", Outcome: audit.OK}, time.Now()),
			audit.StageDraft(tx, audit.Entry{Action: "service.create", RequestID: "running"}, time.Now().Add(time.Hour)))
	}))
	before := frozen{store.Store, store.Local()}
	for range 2 {
		pgtest.Must(t, audit.New(before, r.server.archives, r.server.log).Flush(t.Context()))
	}
	r.admin.get("/audit?action=service.create").has("items.*.request_id", "crashed,the-change").has("items.1.status", "201").
		has("items.1.detail", "{}").want(200, "unconfirmed")
	if left := outbox.Count(store.Local()); left != 1 {
		t.Errorf("%d entries are left in the outbox, want only the running request's", left)
	}
}

// frozen is a store that reads one state, as a node does that read it just before another cleared the outbox.
type frozen struct {
	kv.Store
	state *kv.State
}

func (f frozen) Recent(context.Context) (*kv.State, error) { return f.state, nil }

func TestTheAuditLogIsPrunedAndExported(t *testing.T) {
	r := newRig(t, config.Server{})
	r.stranger.post("/auth/login", `{"username": "=1+1", "password": "wrong"}`).want(401)
	r.admin.get("/audit").want(200)
	r.archive.Exec(`INSERT INTO pgstow.audit (at, actor, address, request_id, action, target, outcome, status, detail)
		SELECT now() - g * interval '1 hour' + interval '30 minutes', 'old', '', '', 'x', '', 'ok', 200, '{}' FROM generate_series(1, 2500) g`)

	records := must(csv.NewReader(strings.NewReader(r.admin.get("/audit/export?format=csv").want(200).body)).ReadAll())
	if len(records) != 2502 || records[0][2] != "actor" || records[1][2] != "'=1+1" {
		t.Errorf("the export has %d records, and starts with %q", len(records), records[:2])
	}
	until := time.Now().Add(-2490 * time.Hour).UTC().Format(time.RFC3339)
	if lines := strings.Count(r.admin.get("/audit/export?actor=old&until="+until).want(200).body, "\n"); lines != 10 {
		t.Errorf("the oldest 10 entries gave %d lines", lines)
	}
	r.admin.get("/audit?action=audit.export").has("items.*.actor", "admin,admin")

	r.serve(config.Server{Audit: config.Audit{Keep: "1d"}})
	r.archive.Await(`SELECT count(*) FROM pgstow.audit WHERE actor = 'old'`, "24")
}
