package mirror_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/mirror"
	"github.com/pgstow/pgstow/replication"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestMain(m *testing.M) { pgtest.CheckLeaks(m) }

// pair is a source named app and its archive, between which a test runs sessions.
type pair struct {
	t        *testing.T
	src, arc *pgtest.DB
	policies atomic.Pointer[[]model.Policy]
	holds    []model.Hold
	stored   model.ArchivePosition
	alerts   sync.Map
}

func newPair(t *testing.T, schema string, tables ...string) *pair {
	t.Helper()
	t.Parallel()
	return pairOn(t, pgtest.Source(t), schema, tables...)
}

func pairOn(t *testing.T, source *pgtest.DB, schema string, tables ...string) *pair {
	t.Helper()
	p := &pair{t: t, src: source, arc: pgtest.Archive(t)}
	p.src.Exec(schema)
	var policies []model.Policy
	for _, table := range tables {
		policies = append(policies, model.Policy{Table: table})
	}
	p.policies.Store(&policies)
	return p
}

func (p *pair) spec() model.Spec {
	return model.Spec{Source: model.Source{Name: "app", URL: p.src.URL, Archive: p.arc.URL}, Policies: *p.policies.Load(), Holds: p.holds}
}

func (p *pair) Raise(a model.Alert)            { p.alerts.Store(a.Kind+" "+a.Table, a.Message) }
func (p *pair) Resolve(kind, _, table string)  { p.alerts.Delete(kind + " " + table) }
func (p *pair) Start(string, int64) model.Task { return p }
func (*pair) Add(int64)                        {}
func (*pair) Done()                            {}

// session mirrors for as long as work runs, and returns the first failure of either.
func (p *pair) session(work func(context.Context, *mirror.Mirror) error) error {
	p.t.Helper()
	ctx, cancel := context.WithCancelCause(p.t.Context())
	defer cancel(nil)
	source, err := replication.Open(ctx, p.spec().Source)
	pgtest.Must(p.t, err)
	defer source.Close()
	pool, err := archive.Open(ctx, p.arc.URL, 12)
	pgtest.Must(p.t, err)
	defer pool.Close()
	writer, err := archive.TakeLease(ctx, pool, "app", archive.Owner{ClusterID: "pair", Epoch: 1})
	pgtest.Must(p.t, err)
	defer writer.Close()
	m, err := mirror.Start(ctx, mirror.Config{
		Source: source, Archive: writer, Spec: p.spec, Confirm: func(context.Context) (model.Spec, error) { return p.spec(), nil },
		ArchivePosition: p.stored, Log: slog.New(slog.NewTextHandler(p.t.Output(), nil)), Alerts: p, Progress: p, Mirrored: func(string, int) {},
	})
	if err != nil {
		return err
	}
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel(nil)
	running.Go(func() { cancel(m.Run(ctx)) })
	if err := work(ctx, m); err != nil {
		return errors.Join(err, context.Cause(ctx))
	}
	p.stored = m.Position()
	return nil
}

// catchUp runs a session until every table is in step.
func (p *pair) catchUp() {
	p.t.Helper()
	pgtest.Must(p.t, p.session(func(ctx context.Context, m *mirror.Mirror) error { return m.CatchUp(ctx) }))
}

// expect lists a view's rows as an expression and their state.
func (p *pair) expect(view, expression, want string) {
	p.t.Helper()
	p.arc.Expect(fmt.Sprintf(`SELECT string_agg(line, ' ' ORDER BY line COLLATE "C") FROM (SELECT concat(%s, ':', _stow_state) AS line FROM app.%s) AS r`, expression, view), want)
}

func (p *pair) dropSlot() {
	p.t.Helper()
	pgtest.Eventually(p.t, "the slot is dropped", func() bool {
		const ours = ` FROM pg_replication_slots WHERE database = current_database()`
		_, err := p.src.Try(`SELECT pg_terminate_backend(active_pid)` + ours + `; SELECT pg_drop_replication_slot(slot_name)` + ours)
		return err == nil
	})
}
