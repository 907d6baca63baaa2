package worker

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/engine/executions"
	"github.com/pgstow/pgstow/internal/engine/mirror"
)

const queueInterval = 250 * time.Millisecond

// serveQueue runs queued executions. Removals run side by side and take turns on the source. Reclaims run one
// at a time, and so do all other kinds, so that purges, tiering and restores never cross.
func (s *session) serveQueue(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return s.keepHouse(ctx) })
	group.Go(func() error { return s.watchHistory(ctx) })
	group.Go(func() error { return s.serveRemovals(ctx, group) })
	group.Go(func() error {
		return s.serveInTurn(ctx, func(kind model.Kind) bool { return kind != model.KindArchive && kind != model.KindReclaim })
	})
	group.Go(func() error {
		s.cleanUpReclaims(ctx)
		return s.serveInTurn(ctx, func(kind model.Kind) bool { return kind == model.KindReclaim })
	})
	return group.Wait()
}

// enqueueScheduled waits for a moment, and queues what the scheduler has sent. All that falls due at one time is queued
// before any of it starts, so that it can be put in order.
func (s *session) enqueueScheduled(ctx context.Context) error {
	for wait := queueInterval; ; wait = queueInterval / 5 {
		select {
		case e := <-s.scheduled:
			if err := executions.EnqueueOnce(ctx, s.pool, e); err != nil {
				return err
			}
		case <-time.After(wait):
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// serveRemovals starts each queued removal in the group.
func (s *session) serveRemovals(ctx context.Context, group *errgroup.Group) error {
	line, started := newRemovalLine(), map[int64]bool{}
	for {
		if err := s.enqueueScheduled(ctx); err != nil {
			return err
		}
		queued, err := executions.Queued(ctx, s.pool, s.name())
		if err != nil {
			return err
		}
		maps.DeleteFunc(started, func(id int64, _ bool) bool {
			return !slices.ContainsFunc(queued, func(e model.Execution) bool { return e.ID == id })
		})
		fresh := slices.DeleteFunc(queued, func(e model.Execution) bool {
			return e.Kind != model.KindArchive || started[e.ID] || s.syncing(e.Table)
		})
		places, err := s.lineUp(ctx, line, fresh)
		if err != nil {
			return err
		}
		for i, e := range fresh {
			started[e.ID] = true
			group.Go(func() error { return places[i].run(ctx, func() error { return s.runQueued(ctx, e.ID) }) })
		}
	}
}

// serveInTurn runs the queued executions of some kinds, one at a time.
func (s *session) serveInTurn(ctx context.Context, serves func(model.Kind) bool) error {
	for {
		queued, err := executions.Queued(ctx, s.pool, s.name())
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(queued, func(e model.Execution) bool { return serves(e.Kind) && !s.syncing(e.Table) }); i >= 0 {
			err = s.runQueued(ctx, queued[i].ID)
		} else {
			err = retry.Sleep(ctx, queueInterval)
		}
		if err != nil {
			return err
		}
	}
}

// runQueued runs an execution, unless it has been cancelled meanwhile.
func (s *session) runQueued(ctx context.Context, id int64) error {
	e, err := s.run(ctx, id)
	if errors.Is(err, executions.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	for _, job := range s.reclaimsAfter(ctx, e) {
		if err := executions.EnqueueOnce(ctx, s.pool, job); err != nil {
			return err
		}
	}
	return nil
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
