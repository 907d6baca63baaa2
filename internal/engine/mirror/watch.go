package mirror

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/replication"
)

const (
	slotInterval    = 500 * time.Millisecond
	catalogInterval = 2 * time.Second
	// silence is how long a database may leave a trivial query unanswered before the session ends.
	silence = 30 * time.Second
	// retryPause, or twice as long as the attempt took, follows a failed sync of one table.
	retryPause = 5 * time.Second
)

// watchSlot ends the session when either database goes away, which also lets a source shut down.
func (m *Mirror) watchSlot(ctx context.Context) error {
	for tick := 1; ; tick++ {
		if err := retry.Sleep(ctx, slotInterval); err != nil {
			return err
		}
		probeCtx, cancel := context.WithTimeout(ctx, silence)
		err := m.probe(probeCtx, tick%20 == 0)
		cancel()
		if err != nil {
			return err
		}
	}
}

func (m *Mirror) probe(ctx context.Context, thorough bool) error {
	slot, err := m.Source.Slot(ctx)
	switch {
	case err != nil:
		return err
	case !slot.Exists || slot.Invalidated:
		return replication.ErrSlotMoved
	case slot.WouldBeStandby():
		return replication.ErrWouldBeStandby
	case slot.Publication != m.start.Publication:
		return ErrStartOver
	}
	if queue := m.queue.Load(); queue != nil {
		queue.SetHead(slot.Head)
	}
	snapshot, err := replication.TakeSnapshot(ctx, m.Source.Pool)
	if err != nil {
		return err
	}
	m.mu.Lock()
	m.unseen = slices.DeleteFunc(m.unseen, snapshot.Sees)
	applied := m.applied
	m.mu.Unlock()
	if thorough {
		if err := m.Source.CheckShutdown(ctx); err != nil {
			return err
		}
		if applied >= slot.Head {
			return m.Archive.Heartbeat(ctx, applied, slot.Now)
		}
	}
	return m.Archive.Ping(ctx)
}

// watchTables starts a job for each table that is not as the policies and the source's catalog want it.
func (m *Mirror) watchTables(ctx context.Context) error {
	var jobs sync.WaitGroup
	defer jobs.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for {
		for _, t := range m.all() {
			if (!t.checked.Load() || !t.inStep()) && t.syncing.CompareAndSwap(false, true) {
				jobs.Go(func() {
					defer t.syncing.Store(false)
					m.syncInBackground(ctx, t)
				})
			}
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-m.nudge:
		case <-time.After(catalogInterval):
		}
		if err := m.refresh(ctx); err != nil && !pg.Contended(err) {
			return err
		}
	}
}

func (m *Mirror) syncInBackground(ctx context.Context, t *table) {
	var began time.Time
	err := t.busy.do(ctx, func() error {
		began = time.Now()
		return m.sync(ctx, t)
	})
	if err != nil && ctx.Err() == nil {
		name := t.record().Name
		m.Log.Error("cannot bring the mirror in step; trying again", "table", name.String(), "error", err)
		m.raise(model.AlertReconcile, model.Error, name, "cannot bring the mirror in step: "+err.Error())
		_ = retry.Sleep(ctx, min(max(retryPause, 2*time.Since(began)), 10*time.Minute)) // The job ends either way.
	}
}

// CatchUp returns once every table is in step with the source as it is now. A table that fails does
// not stop the others; its error is among those returned.
func (m *Mirror) CatchUp(ctx context.Context) error {
	if err := m.Barrier(ctx); err != nil {
		return err
	}
	if err := m.refresh(ctx); err != nil {
		return err
	}
	tables := m.all()
	errs := make([]error, len(tables))
	var jobs sync.WaitGroup
	for i, t := range tables {
		jobs.Go(func() {
			errs[i] = t.busy.do(ctx, func() error {
				if t.checked.Load() && t.inStep() {
					return nil
				}
				return m.sync(ctx, t)
			})
		})
	}
	jobs.Wait()
	return errors.Join(errs...)
}
