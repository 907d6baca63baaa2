package daemon

import (
	"context"
	"reflect"
	"sync"
	"time"

	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
)

// assignment is what the store asks of this node for one source.
type assignment struct {
	spec    model.Spec
	owner   registry.Owner
	retired bool
}

// runner serves one source, at one epoch and one pair of databases.
type runner struct {
	*node
	stop context.CancelFunc
	done chan struct{}

	mu       sync.Mutex
	assigned assignment
	worker   *worker.Worker
}

func (r *runner) now() (assignment, *worker.Worker) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.assigned, r.worker
}

// update passes on changed policies. It reports false if the change needs a new runner.
func (r *runner) update(a assignment) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.assigned
	if a.owner != old.owner || !sameDatabases(a.spec, old.spec) || r.worker == nil && a.retired != old.retired {
		return false
	}
	if r.assigned = a; r.worker != nil && !reflect.DeepEqual(a.spec, old.spec) {
		r.worker.Update(a.spec)
	}
	return true
}

func (r *runner) run(ctx context.Context) {
	a, _ := r.now()
	name := a.spec.Source.Name
	t := lease{r.store, name, a.owner, func() error { return r.watcher.unapplied(name) }}
	for {
		a, _ = r.now()
		wanted, err := needsWorker(ctx, r.store.Local(), a.spec)
		if wanted {
			err = r.work(ctx, t)
		}
		if ctx.Err() != nil || !wanted && err == nil {
			return
		}
		r.Log.Warn("the source is not being served by this node", "source", name, "error", err)
		if !r.awaitLease(ctx, t) {
			return
		}
	}
}

// awaitLease makes a fenced node wait until a quorum confirms that it still owns the source.
func (r *runner) awaitLease(ctx context.Context, t lease) bool {
	for sleep(ctx, 2*time.Second) {
		if state, err := r.store.Read(ctx); err == nil && t.valid(state) == nil {
			return true
		}
	}
	return false
}

func (r *runner) work(ctx context.Context, t lease) error {
	r.mu.Lock()
	options := r.workerOptions(r.assigned.spec, t, r.store.ClusterID(), t.owner.Epoch)
	options.Alerts, options.Mirrored, options.Finished = r.alerts, r.metrics.Mirrored(t.source), r.metrics.Finished
	w := worker.New(options)
	r.worker = w
	r.mu.Unlock()

	r.Log.Info("serving the source", "source", t.source, "epoch", t.owner.Epoch)
	ctx, stop := context.WithCancel(ctx)
	var ticking sync.WaitGroup
	ticking.Go(func() {
		for plan := (timetable{}); sleep(ctx, 200*time.Millisecond); {
			a, _ := r.now()
			plan = plan.advance(a.spec.Policies, time.Now(), w.Schedule)
		}
	})
	err := w.Run(ctx)
	stop()
	ticking.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.worker = nil
	return err
}

type timedJob struct {
	table string
	model.Job
}

// timetable holds when each job next runs.
type timetable map[timedJob]time.Time

// advance starts the jobs that are due. Ticks that were missed, as by a suspended machine, count as one.
func (t timetable) advance(policies []model.Policy, now time.Time, start func(model.TableName, model.Kind)) timetable {
	next := make(timetable, len(t))
	for _, p := range policies {
		if p.Stopped() {
			continue
		}
		for _, job := range p.Jobs() {
			at, known := t[timedJob{p.Table, job}]
			if known && !at.After(now) {
				start(p.Name(), job.Kind)
			}
			if !at.After(now) {
				at = job.Next(now)
			}
			next[timedJob{p.Table, job}] = at
		}
	}
	return next
}
