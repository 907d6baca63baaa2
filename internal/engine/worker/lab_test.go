package worker_test

import (
	"context"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/executions"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/test/pgtest"
)

// lab is a source named app and its archive. It stands in for the store and collects what workers say.
type lab struct {
	t        *testing.T
	src, arc *pgtest.DB
	// role, if set, is who pgstow is on the source.
	role  string
	conns map[*pgtest.DB]*pgx.Conn

	mu       sync.Mutex
	policies []model.Policy
	position model.ArchivePosition
	said     strings.Builder
	alerts   map[string]string
	// onConfirm, if set, runs whenever a worker asks for leave to delete.
	onConfirm func() error
	running   *worker.Worker
}

func newLab(t *testing.T, schema string) *lab {
	t.Helper()
	t.Parallel()
	return labOn(t, pgtest.Source(t), pgtest.Archive(t), schema)
}

// newLoneLab has a source server to itself, for tests that keep a transaction open or stop the server.
func newLoneLab(t *testing.T, schema string) *lab {
	t.Helper()
	t.Parallel()
	return labOn(t, pgtest.SourceServer(t, nil).Database(t), pgtest.Archive(t), schema)
}

func labOn(t *testing.T, source, archive *pgtest.DB, schema string) *lab {
	t.Helper()
	l := &lab{t: t, src: source, arc: archive, alerts: map[string]string{}, conns: map[*pgtest.DB]*pgx.Conn{}}
	source.Exec(`CREATE FUNCTION aged(days float8) RETURNS timestamptz LANGUAGE sql STABLE RETURN now() - days * interval '24 hours';` + schema)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(l.log())
		}
	})
	return l
}

func (l *lab) locked(do func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	do()
}

// policy sets a table's policy. Unless edited, rows leave when the column at is 30 days old.
func (l *lab) policy(table string, edits ...func(*model.Policy)) {
	p := model.Policy{Table: table, AgeColumn: "at", ArchiveAfter: "30d"}
	for _, edit := range edits {
		edit(&p)
	}
	l.setPolicies(table, p)
}

func (l *lab) setPolicies(replacing string, with ...model.Policy) {
	var running *worker.Worker
	l.locked(func() {
		others := slices.DeleteFunc(slices.Clone(l.policies), func(p model.Policy) bool { return p.Table == replacing })
		l.policies, running = slices.Concat(others, with), l.running
	})
	if running != nil {
		running.Update(l.spec())
	}
}

func paused(p *model.Policy)      { p.Paused = true }
func allChildren(p *model.Policy) { p.Children.All = true }

func children(tables ...string) func(*model.Policy) {
	return func(p *model.Policy) { p.Children.Tables = tables }
}

func (l *lab) spec() (spec model.Spec) {
	url := l.src.URL
	if l.role != "" {
		url = l.src.URLAs(l.role)
	}
	l.locked(func() {
		spec = model.Spec{Source: model.Source{Name: "app", URL: url, Archive: l.arc.URL}, Policies: l.policies}
	})
	return spec
}

func (l *lab) Confirm(context.Context) (_ model.Spec, err error) {
	var hook func() error
	if l.locked(func() { hook = l.onConfirm }); hook != nil {
		err = hook()
	}
	return l.spec(), err
}

func (l *lab) ArchivePosition() (w model.ArchivePosition) {
	l.locked(func() { w = l.position })
	return w
}

func (l *lab) SetArchivePosition(_ context.Context, w model.ArchivePosition) error {
	l.locked(func() { l.position = w })
	return nil
}

func (l *lab) Raise(a model.Alert)           { l.locked(func() { l.alerts[a.Kind+" "+a.Table] = a.Message }) }
func (l *lab) Resolve(kind, _, table string) { l.locked(func() { delete(l.alerts, kind+" "+table) }) }

func (l *lab) awaitAlert(kind, table, pattern string) {
	l.t.Helper()
	pgtest.Eventually(l.t, "the alert "+kind, func() (raised bool) {
		l.locked(func() { raised = regexp.MustCompile(pattern).MatchString(l.alerts[kind+" "+table]) })
		return raised
	})
}

func (l *lab) Write(p []byte) (int, error) {
	l.locked(func() { l.said.Write(p) })
	return len(p), nil
}

func (l *lab) log() (text string) {
	l.locked(func() { text = l.said.String() })
	return text
}

func (l *lab) matches(text, pattern string) {
	l.t.Helper()
	if !regexp.MustCompile("(?i)" + pattern).MatchString(text) {
		l.t.Fatalf("want /%s/ in: %s", pattern, text)
	}
}

func (l *lab) must(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

func (l *lab) worker(epoch int64) *worker.Worker {
	log := slog.New(slog.NewTextHandler(l, &slog.HandlerOptions{Level: slog.LevelDebug}))
	return worker.New(worker.Options{Spec: l.spec(), Control: l, ClusterID: "lab", Epoch: epoch, Log: log, Alerts: l})
}

// start runs a worker as the daemon does, until the function returned is called or the test ends.
func (l *lab) start() (stop func()) {
	l.t.Helper()
	w := l.worker(1)
	ctx, cancel := context.WithCancel(l.t.Context())
	ended := make(chan error, 1)
	go func() { ended <- w.Run(ctx) }()
	l.locked(func() { l.running = w })
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; err != nil {
			l.t.Error(err)
		}
		l.locked(func() { l.running = nil })
	})
	l.t.Cleanup(stop)
	pgtest.Eventually(l.t, "the worker to be ready", w.Ready)
	return stop
}

func (l *lab) enqueue(job model.Execution) (wait func() model.Execution) {
	l.t.Helper()
	job.Source = "app"
	conn := l.arc.Connect()
	e, err := executions.Enqueue(l.t.Context(), conn, job)
	l.must(err)
	return func() model.Execution {
		l.t.Helper()
		e, err := executions.Wait(l.t.Context(), conn, e.ID, nil)
		l.must(err)
		return e
	}
}

// run runs one job, on the running worker if there is one.
func (l *lab) run(table string, kind model.Kind, request model.Request) model.Execution {
	l.t.Helper()
	job := model.Execution{Table: table, Kind: kind, Request: request}
	if l.running != nil {
		return l.enqueue(job)()
	}
	done, err := l.worker(1).Once(l.t.Context(), []model.Execution{job})
	l.must(err)
	return done[0]
}

// summary puts what matters of executions in one line, such as "rows=2 blocked=1" or "failed: why".
func summary(all ...model.Execution) string {
	var (
		total model.Execution
		words []string
	)
	for _, e := range all {
		total.Rows, total.Blocked, total.Repaired = total.Rows+e.Rows, total.Blocked+e.Blocked, total.Repaired+e.Repaired
		if total.Differences += e.Differences; e.Status != model.Succeeded {
			words = append(words, fmt.Sprintf("%s: %s", e.Status, e.Error))
		}
	}
	line := fmt.Sprintf("rows=%d", total.Rows)
	for i, n := range []int64{total.Blocked, total.Repaired, total.Differences} {
		if n > 0 {
			line += fmt.Sprintf(" %s=%d", []string{"blocked", "repaired", "differences"}[i], n)
		}
	}
	return strings.Join(append([]string{line}, words...), " ")
}

func (l *lab) expect(pattern string, all ...model.Execution) {
	l.t.Helper()
	l.matches(summary(all...), "^"+pattern+"$")
}

// once removes under every policy, expects a summary, and checks the first two promises.
func (l *lab) once(pattern string) []model.Execution {
	l.t.Helper()
	before, history := l.sourceRows(), l.historySize()
	jobs := slices.DeleteFunc(worker.Jobs(l.spec()), func(e model.Execution) bool { return e.Kind != model.KindArchive })
	done, err := l.worker(1).Once(l.t.Context(), jobs)
	l.must(err)
	l.expect(pattern, done...)
	l.checkPromises(before, history)
	return done
}

func (l *lab) dryRun(pattern string) model.Execution {
	l.t.Helper()
	done, err := worker.DryRun(l.t.Context(), l.spec(), worker.Jobs(l.spec())[:1])
	l.must(err)
	l.expect(pattern, done...)
	return done[0]
}

// findings lists the preflight's findings of one severity, a line each.
func (l *lab) findings(severity model.Severity) string {
	var lines []string
	for _, f := range worker.Check(l.t.Context(), l.spec()) {
		if f.Severity == severity {
			lines = append(lines, f.Code+": "+f.Message+"; "+f.Fix)
		}
	}
	return strings.Join(lines, "\n")
}

func (l *lab) refused(pattern string) {
	l.t.Helper()
	l.matches(l.findings(model.Error), pattern)
}

// history lists a view's rows as an expression and their state, in order.
func (l *lab) history(view, expression, want string) {
	l.t.Helper()
	l.arc.Expect(historySQL(view, expression), want)
}

func historySQL(view, expression string) string {
	return fmt.Sprintf(`SELECT string_agg(line, ' ' ORDER BY line COLLATE "C") FROM (SELECT concat(%s, ':', _stow_state) AS line FROM %s) AS r`, expression, view)
}

// loseSlot drops the source's slot, as an operator or a failover would.
func (l *lab) loseSlot() {
	l.t.Helper()
	const ours = ` FROM pg_replication_slots WHERE database = current_database() AND NOT temporary`
	pgtest.Eventually(l.t, "the slot to go", func() bool {
		_, err := l.src.Try(`SELECT pg_terminate_backend(active_pid)` + ours + `; SELECT pg_drop_replication_slot(slot_name)` + ours)
		return err == nil
	})
}
