package worker

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/engine/executions"
	"github.com/pgstow/pgstow/internal/engine/mirror"
)

const queueInterval = 250 * time.Millisecond

// serveQueue runs queued executions in two lanes: one removal at a time, which bounds the load on the
// source, and one of any other kind, so that purges, tiering and restores never cross.
func (s *session) serveQueue(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return s.keepHouse(ctx) })
	group.Go(func() error { return s.serveLane(ctx, true) })
	group.Go(func() error { return s.serveLane(ctx, false) })
	group.Go(func() error {
		for {
			select {
			case e := <-s.scheduled:
				if err := executions.EnqueueOnce(ctx, s.pool, e); err != nil {
					return err
				}
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
	})
	return group.Wait()
}

func (s *session) serveLane(ctx context.Context, removals bool) error {
	for {
		queued, err := executions.Queued(ctx, s.pool, s.name())
		if err != nil {
			return err
		}
		i := slices.IndexFunc(queued, func(e model.Execution) bool { return (e.Kind == model.KindArchive) == removals && !s.syncing(e.Table) })
		if i < 0 {
			err = retry.Sleep(ctx, queueInterval)
		} else if _, err = s.run(ctx, queued[i].ID); errors.Is(err, executions.ErrNotFound) {
			err = nil
		}
		if err != nil {
			return err
		}
	}
}

// syncing reports whether a table or one of its children is being copied or reconciled. Its executions
// then wait in the queue, and hold up no other table's.
func (s *session) syncing(table string) bool {
	return slices.ContainsFunc(s.mirror.Roles(*s.spec.Load()), func(r mirror.Role) bool {
		return r.Syncing && (r.Table.PolicyName == table || slices.Contains(r.Parents, table))
	})
}

// runNow records a job and runs it.
func (s *session) runNow(ctx context.Context, job model.Execution) (model.Execution, error) {
	if job.Source = s.name(); job.RequestedBy == "" {
		job.RequestedBy = "cli"
	}
	e, err := executions.Enqueue(ctx, s.pool, job)
	if err != nil {
		return e, err
	}
	return s.run(ctx, e.ID)
}
