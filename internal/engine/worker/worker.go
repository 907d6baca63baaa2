// Package worker serves one source: it keeps its mirror running and runs its executions.
package worker

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
)

var (
	// ErrFenced means that the source has a newer owner.
	ErrFenced = archive.ErrFenced
	// ErrRunning means that another pgstow serves the source.
	ErrRunning = archive.ErrRunning
)

// Control is the worker's view of the store.
type Control interface {
	// Confirm proves with a quorum that this node still owns the source, and returns the current spec.
	// It is called before every deleting transaction.
	Confirm(ctx context.Context) (model.Spec, error)
	// ArchivePosition is the last one stored for the source.
	ArchivePosition() model.ArchivePosition
	SetArchivePosition(ctx context.Context, w model.ArchivePosition) error
}

// Options configure a worker.
type Options struct {
	Spec    model.Spec
	Control Control
	// ClusterID and Epoch rank this worker against others that have served the source.
	ClusterID string
	Epoch     int64
	// Log, Alerts and Progress may be nil.
	Log      *slog.Logger
	Alerts   model.Alerts
	Progress model.Progress
	// MaxLag and MaxWALHeld are where alerts begin. Defaults: 5 minutes and 1 GiB.
	MaxLag     time.Duration
	MaxWALHeld int64
	// Mirrored is told of rows that reach the archive, and Finished of each execution's end. Both may be nil.
	Mirrored func(table string, rows int)
	Finished func(model.Execution)
}

// Worker serves one source.
type Worker struct {
	options   Options
	spec      atomic.Pointer[model.Spec]
	current   atomic.Pointer[session]
	scheduled chan model.Execution
	// history is held by whoever moves, deletes or counts cold and tiered rows.
	history sync.Mutex
	// failedHolds gives, by name, when each hold was placed that has failed for some row.
	failedHolds sync.Map
	// removalTurns is made by the first removal.
	removalTurns atomic.Pointer[turns]
}

// quiet stands in for absent hooks.
type quiet struct{}

func (quiet) Raise(model.Alert)                {}
func (quiet) Resolve(_, _, _ string)           {}
func (q quiet) Start(string, int64) model.Task { return q }
func (quiet) Add(int64)                        {}
func (quiet) Done()                            {}

// New makes a worker. It connects to nothing yet.
func New(o Options) *Worker {
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	if o.Alerts == nil {
		o.Alerts = quiet{}
	}
	if o.Progress == nil {
		o.Progress = quiet{}
	}
	if o.Mirrored == nil {
		o.Mirrored = func(string, int) {}
	}
	if o.Finished == nil {
		o.Finished = func(model.Execution) {}
	}
	w := &Worker{options: o, scheduled: make(chan model.Execution, 4096)}
	w.spec.Store(&o.Spec)
	return w
}

// Update gives the worker changed policies. Changed URLs need a new worker.
func (w *Worker) Update(spec model.Spec) {
	w.spec.Store(&spec)
	if s := w.current.Load(); s != nil {
		s.mirror.Nudge()
	}
}

// Schedule queues an execution, unless one like it is queued or running, or its policy is stopped. It never blocks.
func (w *Worker) Schedule(table model.TableName, kind model.Kind) {
	if p, found := w.spec.Load().Policy(table); !found || p.Stopped() {
		return
	}
	select {
	case w.scheduled <- model.Execution{Source: w.name(), Table: table.String(), Kind: kind, RequestedBy: "scheduler"}:
	default: // The archive has been away for long, and the same jobs are waiting already.
	}
}

// Ready reports whether the worker is connected and mirroring.
func (w *Worker) Ready() bool { return w.current.Load() != nil }

func (w *Worker) name() string { return w.options.Spec.Source.Name }

func (w *Worker) raise(kind string, severity model.Severity, table, message string) {
	w.options.Alerts.Raise(model.Alert{Kind: kind, Source: w.name(), Table: table, Severity: severity, Message: message})
}

func (w *Worker) resolve(kind, table string) { w.options.Alerts.Resolve(kind, w.name(), table) }

// reconnecting spaces the attempts to start a session after one has failed.
var reconnecting = retry.Schedule{First: 150 * time.Millisecond, Longest: 4 * time.Second}

// Run mirrors and runs queued executions until ctx ends, connecting again after any failure.
// It returns nil then, or ErrFenced.
func (w *Worker) Run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	var watchers sync.WaitGroup
	watchers.Go(func() { w.watchHealth(ctx) })
	watchers.Go(func() { w.watchLink(ctx) })
	defer watchers.Wait()
	defer stop()
	for pauses := reconnecting.Pauses(); ; {
		began := time.Now()
		err := w.serve(ctx, func(ctx context.Context, s *session) error { return s.serveQueue(ctx) })
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, ErrFenced):
			return err
		case time.Since(began) > 2*reconnecting.Longest:
			pauses.Reset()
		}
		pause := pauses.NextBackOff()
		w.options.Log.Error("the mirror stopped, so nothing is removed; trying again", "error", err, "in", pause.Round(time.Millisecond))
		w.raise(model.AlertMirrorDown, model.Error, "", "the mirror stopped, and the source keeps WAL for it: "+err.Error())
		_ = retry.Sleep(ctx, pause) // The next round sees a stop.
	}
}
