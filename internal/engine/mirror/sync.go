package mirror

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
	"github.com/pgstow/pgstow/retention"
)

// errTableChanged means that the table changed again while it was being synced, so the sync starts over.
var errTableChanged = errors.New("the table keeps changing")

// inStep reports whether the table needed nothing when the catalog was last read.
func (t *table) inStep() bool {
	if w := t.want.Load(); w != nil {
		return t.matches(w, w.table)
	}
	return t.matches(nil, nil)
}

func (t *table) matches(w *want, now *catalog.Table) bool {
	r := t.record()
	switch {
	case t.buffering.Load():
		return false
	case w == nil:
		return r.State == model.Dropped || r.State == model.Detached
	case now.Problem() != nil:
		return r.State == model.Broken && r.Reason == now.Problem().Error()
	}
	return r.State == model.Mirroring && r.Reason == "" && schemadiff.Same(r.Shape, now.Shape) && !now.Filtered &&
		r.Name == now.Name && r.PolicyName == w.name && r.AgeColumn == w.ageColumn(r) && r.ColdSpan == w.coldSpan()
}

// sync brings a table in step. The caller holds t.busy.
func (m *Mirror) sync(ctx context.Context, t *table) (err error) {
	for range 20 {
		err = pg.RetryLocks(ctx, 30*time.Second, func() error { return m.syncOnce(ctx, t) })
		// A long read that gave way has used up that patience, and gets another go too.
		if !errors.Is(err, errTableChanged) && !errors.Is(err, pg.ErrYielded) {
			break
		}
		if err := m.refresh(ctx); err != nil {
			return err
		}
	}
	if t.failing.Store(err != nil); err != nil {
		err = explain(err)
		m.recordObstacle(ctx, t, err.Error())
		return fmt.Errorf("%s: %w", t.record().Name, err)
	}
	t.checked.Store(true)
	return nil
}

// explain adds the way out to an error that would come again at every try.
func explain(err error) error {
	switch pg.Code(err) {
	case pg.InvalidBytes, pg.Untranslatable:
		return fmt.Errorf("a row holds text that has no UTF-8 form: %w. Correct or delete the value, and pgstow goes on by itself", err)
	case programLimitExceeded:
		return fmt.Errorf("a row does not fit the archive, where enums and other custom types are stored as text: %w. "+
			"Move some of the columns to another table, or shorten the enums' labels", err)
	}
	return err
}

const programLimitExceeded = "54000"

// describe reads a table from the catalog. It is nil if the table is gone.
func (m *Mirror) describe(ctx context.Context, oid uint32) (*catalog.Table, error) {
	var tables map[uint32]*catalog.Table
	err := catalog.SnapshotWithRetry(ctx, m.Source.Pool, func(tx pgx.Tx) (err error) {
		tables, err = catalog.Describe(ctx, tx, m.Source.Name, []uint32{oid})
		return err
	})
	return tables[oid], err
}

func (m *Mirror) syncOnce(ctx context.Context, t *table) error {
	if err := retention.ResumePartitions(ctx, m.Source, m.Archive, t.record(), m.Log); err != nil {
		return err
	}
	w, oid := t.want.Load(), t.record().Shape.OID
	if w != nil {
		oid = w.table.OID
	}
	now, err := m.describe(ctx, oid)
	if err != nil {
		return err
	} else if w != nil && (now == nil || now.Name != w.table.Name) {
		return errTableChanged
	}
	unclosed, err := m.unclosed(ctx, t)
	if err != nil || len(unclosed) == 0 && t.matches(w, now) {
		return err
	}
	return m.jobs.do(ctx, func() error {
		if err := m.startBuffering(ctx, t); err != nil {
			return err
		}
		if w == nil || now.Problem() != nil {
			return m.stopMirroring(ctx, t, w, now)
		}
		return m.align(ctx, t, w, now)
	})
}

// unclosed lists the batches that the stream has had its chance to close and has not. No removal
// runs on a table whose busy lock we hold.
func (m *Mirror) unclosed(ctx context.Context, t *table) ([]archive.Batch, error) {
	open, err := retention.DropFailed(ctx, m.Source, m.Archive, t.record())
	if err != nil || open == 0 {
		return nil, err
	}
	if err := m.Barrier(ctx); err != nil {
		return nil, err
	}
	return archive.UnclosedBatches(ctx, m.Archive.Pool, t.record())
}

// catchUp applies all that the stream has for a buffering table up to now. Batches whose deletes it missed
// are recovered first, before a reused key can overwrite their rows.
func (m *Mirror) catchUp(ctx context.Context, t *table, now *catalog.Table) error {
	unclosed, err := m.unclosed(ctx, t)
	if err != nil {
		return err
	}
	if len(unclosed) > 0 {
		if err := m.markForReconcile(ctx, t, "the stream did not deliver a removal"); err != nil {
			return err
		}
		if err := retention.RecoverBatches(ctx, m.Source, m.Archive, t.record(), unclosed); err != nil {
			return err
		}
	}
	if err := m.Barrier(ctx); err != nil {
		return err
	}
	until, err := archive.BacklogEnd(ctx, m.Archive.Pool, t.record())
	if err != nil {
		return err
	}
	// Unless the table still is as it was before the barrier, the backlog may be ahead of now.
	var latest model.Shape
	if now != nil {
		if err := m.checkUnchanged(ctx, now); err != nil {
			return err
		}
		latest = now.Shape
	}
	return m.drain(ctx, t, until, &latest)
}

func (m *Mirror) checkUnchanged(ctx context.Context, now *catalog.Table) error {
	again, err := m.describe(ctx, now.OID)
	if err == nil && (again == nil || again.Name != now.Name || !schemadiff.Same(now.Shape, again.Shape)) {
		return errTableChanged
	}
	return err
}

// stopMirroring stops mirroring a table that is gone, broken, or no longer wanted. Its rows stay.
func (m *Mirror) stopMirroring(ctx context.Context, t *table, w *want, now *catalog.Table) error {
	if err := m.update(ctx, t, func(tx *archive.Tx, r *archive.Table) error { return tx.IndexLive(ctx, *r) }); err != nil {
		return err
	}
	if err := m.catchUp(ctx, t, now); err != nil {
		return err
	}
	err := m.update(ctx, t, func(tx *archive.Tx, r *archive.Table) error {
		r.CopiedTo = nil
		switch {
		case now == nil:
			r.State, r.Reason = model.Dropped, "the table is gone from the source; the rows that it held are kept as deleted"
			return tx.RetireAll(ctx, *r, m.Position().LSN)
		case w == nil:
			r.State, r.Reason = model.Detached, "no policy covers the table"
		default:
			r.State, r.Reason = model.Broken, now.Problem().Error()
		}
		return nil
	})
	if err != nil {
		return err
	}
	r := t.record()
	m.Log.Warn("no longer mirroring", "table", r.Name.String(), "because", r.Reason)
	m.Alerts.Resolve(model.AlertReconcile, m.Archive.Source, r.Name.String())
	return m.stopBuffering(ctx, t)
}

// align publishes, copies, migrates and reconciles a buffering table, as far as each is needed.
func (m *Mirror) align(ctx context.Context, t *table, w *want, now *catalog.Table) (err error) {
	m.mu.Lock()
	m.routes[now.OID] = t
	m.mu.Unlock()
	if now.Shape.Membership == 0 || now.Filtered {
		if err := m.Source.Publish(ctx, now); err != nil {
			return errors.Join(m.checkUnchanged(ctx, now), err)
		}
		if now, err = m.describe(ctx, now.OID); err != nil {
			return err
		} else if now == nil || now.Problem() != nil {
			return errTableChanged
		}
	}
	first := t.record().CopiedTo != nil
	if first {
		if err := m.firstCopy(ctx, t, now); err != nil {
			return errors.Join(m.checkUnchanged(ctx, now), err)
		}
	}
	if err := m.catchUp(ctx, t, now); err != nil {
		return err
	}
	if err := m.update(ctx, t, func(tx *archive.Tx, r *archive.Table) error { return m.adopt(ctx, tx, t, r, w, now) }); err != nil {
		return err
	}
	if err := m.reconcile(ctx, t, now, first); err != nil {
		return err
	}
	err = m.update(ctx, t, func(tx *archive.Tx, r *archive.Table) error {
		if now.Partitioned() && len(schemadiff.NewPartitions(r.Shape, now.Shape)) > 0 {
			if err := tx.HideMoved(ctx, *r); err != nil {
				return err
			}
		}
		r.State, r.Reason, r.Rewound = model.Mirroring, "", false
		r.Shape.Files, r.Shape.Membership = now.Shape.Files, now.Shape.Membership
		for i := range r.Shape.Columns {
			r.Shape.Columns[i].Unfilled = false
		}
		return nil
	})
	if err != nil {
		return err
	}
	m.Alerts.Resolve(model.AlertReconcile, m.Archive.Source, now.Name.String())
	return m.stopBuffering(ctx, t)
}

// adopt gives a record the table's present shape and name, and what its policy asks for.
func (m *Mirror) adopt(ctx context.Context, tx *archive.Tx, t *table, r *archive.Table, w *want, now *catalog.Table) error {
	if r.State != model.Mirroring && r.State != model.Copying {
		markForReconcile(r, "it was not being mirrored")
	}
	r.CopiedTo, r.PolicyName, r.ColdSpan = nil, w.name, w.coldSpan()
	if err := m.migrate(ctx, tx, t, r, now.Shape); err != nil {
		return err
	}
	if err := tx.Rename(ctx, r, now.Name); err != nil {
		return err
	}
	return tx.IndexAge(ctx, r, w.ageColumn(*r))
}

// migrate reshapes a table. Its files and membership stay as recorded until its rows are known to be right.
func (m *Mirror) migrate(ctx context.Context, tx *archive.Tx, t *table, r *archive.Table, shape model.Shape) (err error) {
	markForReconcile(r, schemadiff.Unlogged(r.Shape, shape))
	before := r.Shape
	// A table that takes another's place may be that table as a dump had it.
	r.Rewound = r.Rewound || shape.OID != before.OID
	shape.Files, shape.Membership = before.Files, before.Membership
	t.generator = nil
	if *r, err = tx.Migrate(ctx, *r, shape, m.Position().LSN); err != nil {
		return err
	}
	for _, c := range r.Shape.Columns[len(before.Columns):] {
		if c.Replaces != 0 {
			m.Log.Warn("a column changed type, and the archive keeps the old one beside it", "table", r.Name.String(),
				"column", c.Name, "old_column", r.Shape.Columns[c.Replaces-1].Name)
		}
	}
	return nil
}
