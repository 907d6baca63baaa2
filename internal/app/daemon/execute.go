package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/executions"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/raftstore"
)

// Execute runs jobs on one source: through the worker that serves it, on whichever node, or else here.
func (e Env) Execute(ctx context.Context, view View, spec model.Spec, jobs []model.Execution) (done []model.Execution, err error) {
	name := spec.Source.Name
	for i := range jobs {
		jobs[i].Source, jobs[i].RequestedBy = name, "cli"
	}
	switch {
	case view.Daemon || !view.Running && worker.Status(ctx, spec).Running:
		return e.delegate(ctx, spec, jobs)
	case e.Config.Cluster != nil:
		owner, err1 := registry.GetOwner(view.State, name)
		position, err2 := registry.ArchivePositions.Lookup(view.State, name)
		if err := cmp.Or(err1, err2); err != nil {
			return nil, err
		}
		return worker.New(e.workerOptions(spec, offlineControl{position}, view.Cluster, owner.Epoch)).Once(ctx, jobs)
	}
	err = e.withOwnStore(ctx, func(store *raftstore.Store, unreachable map[string]error) (err error) {
		if err := unreachable[name]; err != nil {
			return err
		}
		done, err = e.work(ctx, store, spec, jobs)
		return err
	})
	return done, err
}

func (e Env) delegate(ctx context.Context, spec model.Spec, jobs []model.Execution) (done []model.Execution, err error) {
	pool, err := pg.Pool(spec.Source.Archive, 1, nil)
	if err != nil {
		return nil, err
	}
	defer pool.Close()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	go watchWorker(ctx, spec, stop)
	for _, job := range jobs {
		if job, err = executions.Enqueue(ctx, pool, job); err != nil {
			return done, cmp.Or(context.Cause(ctx), err)
		}
		if job, err = e.follow(ctx, pool, job); err != nil {
			return done, cmp.Or(context.Cause(ctx), err)
		}
		done = append(done, job)
	}
	return done, nil
}

// watchWorker ends the wait for an execution when no daemon serves the source. It allows for a takeover or a reconnection.
func watchWorker(ctx context.Context, spec model.Spec, stop context.CancelCauseFunc) {
	for absent := 0; sleep(ctx, 5*time.Second); {
		if absent++; worker.Status(ctx, spec).Running {
			absent = 0
		}
		if absent == 6 {
			stop(errors.New("no daemon has served this source for 30 seconds: see `pgstow status` and the daemon's log"))
		}
	}
}

// follow shows an execution's progress, and cancels it if the wait is given up.
func (e Env) follow(ctx context.Context, pool *pgxpool.Pool, job model.Execution) (model.Execution, error) {
	var task model.Task
	var shown int64
	done, err := executions.Wait(ctx, pool, job.ID, func(now model.Execution) {
		if task == nil && now.Total+now.Rows > 0 {
			task = e.Progress.Start(fmt.Sprintf("%s %s.%s", job.Kind, job.Source, job.Table), now.Total)
		}
		if task != nil {
			task.Add(now.Rows - shown)
			shown = now.Rows
		}
	})
	if task != nil {
		task.Done()
	}
	if err != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		if _, failed := executions.Cancel(ctx, pool, job.ID); failed != nil {
			e.Log.Warn("the execution could not be cancelled, and may still run", "id", job.ID, "error", failed)
		}
	}
	return done, err
}
