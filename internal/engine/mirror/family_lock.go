package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/engine/custody"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
	"github.com/pgstow/pgstow/retention"
)

// FamilyLock is a family whose mirrors were in step with the source when it was taken. Nothing else
// syncs, compares or removes from its tables until it is released.
type FamilyLock struct {
	retention.Plan
	mirror *Mirror
	tables map[uint32]*table
}

// Acquire brings a policy's family in step, and locks it.
func (m *Mirror) Acquire(ctx context.Context, policy model.Policy) (l *FamilyLock, err error) {
	for range 20 {
		l = &FamilyLock{mirror: m, tables: map[uint32]*table{}}
		if err = l.acquire(ctx, policy); err == nil {
			return l, nil
		}
		l.Release()
		if _, unfit := errors.AsType[*catalog.Problem](err); !unfit && !errors.Is(err, errTableChanged) {
			break
		} else if refreshErr := m.refresh(ctx); refreshErr != nil || unfit {
			return nil, errors.Join(err, refreshErr)
		}
	}
	return nil, err
}

func (l *FamilyLock) plan(ctx context.Context, policy model.Policy) error {
	m := l.mirror
	return catalog.SnapshotWithRetry(ctx, m.Source.Pool, func(tx pgx.Tx) error {
		s, err := catalog.Read(ctx, tx, catalog.Query{Publication: m.Source.Name, Policies: []model.Policy{policy}, Known: archive.KnownNames(m.records())})
		if err != nil {
			return err
		}
		l.Plan = retention.Plan{Source: m.Source, Archive: m.Archive, Family: s.Families[0], Tables: map[uint32]archive.Table{}}
		if problem := l.Family.Unfit(); problem != nil {
			return problem
		}
		return tx.QueryRow(ctx, l.Family.FingerprintSQL(m.Source.Name)).Scan(&l.Fingerprint)
	})
}

func (l *FamilyLock) acquire(ctx context.Context, policy model.Policy) error {
	if err := l.plan(ctx, policy); err != nil {
		return err
	}
	// Tables are always locked in the order of m.all.
	for _, t := range l.mirror.all() {
		if w := t.want.Load(); w != nil && l.Family.Member(w.table.OID) != nil {
			if err := t.busy.acquire(ctx); err != nil {
				return err
			}
			l.tables[w.table.OID] = t
		}
	}
	if err := l.mirror.Barrier(ctx); err != nil {
		return err
	}
	for _, t := range l.tables {
		if err := l.mirror.sync(ctx, t); err != nil {
			return err
		}
	}
	if err := l.plan(ctx, policy); err != nil {
		return err
	}
	for _, member := range l.Family.Members {
		if err := l.mirror.refusal(member.OID); err != nil {
			return err
		}
		t := l.tables[member.OID]
		if t == nil || t.record().State != model.Mirroring || !schemadiff.Same(t.record().Shape, member.Shape) {
			return errTableChanged
		}
		l.Tables[member.OID] = t.record()
	}
	return l.RecordLinks(ctx)
}

// Release ends the lock.
func (l *FamilyLock) Release() {
	for oid, t := range l.tables {
		t.busy.release()
		delete(l.tables, oid)
	}
}

// Obstacle says why a spec lets nothing of the family be deleted, by another policy on one of its tables.
func (l *FamilyLock) Obstacle(spec model.Spec) string {
	for _, t := range l.tables {
		if w := t.want.Load(); w != nil {
			if own, _ := spec.Policy(w.table.Name); own.Stopped() || w.held(spec) {
				return fmt.Sprintf("%s is paused or under a legal hold, by its own policy or a parent's", w.table.Name)
			}
			if hold := custody.New(spec, nil).OwnHold(t.record()); hold != "" {
				return fmt.Sprintf("%s is under %s", w.table.Name, hold)
			}
		}
	}
	return ""
}

// Repair copies rows of a member again, in step with the stream, and counts those that were wrong or missing.
func (l *FamilyLock) Repair(ctx context.Context, oid uint32, ids []rowset.ID) (int64, error) {
	found, err := l.mirror.inspect(ctx, l.tables[oid], someRows(l.Tables[oid].Shape, ids))
	return found.differing, err
}

// RepairAll is Repair for every row of the policy's own table.
func (l *FamilyLock) RepairAll(ctx context.Context) (int64, error) {
	found, err := l.mirror.inspect(ctx, l.tables[l.Family.Root().OID], everything(true))
	return found.differing, err
}

// Shed runs work, which takes a partition's rows from the live table, while the stream keeps off it.
// The table's record loses the partition in the same transaction, so that no reconcile follows.
func (l *FamilyLock) Shed(ctx context.Context, partition uint32, work func(*archive.Tx, archive.Table) error) error {
	m, t := l.mirror, l.tables[l.Family.Root().OID]
	if err := m.startBuffering(ctx, t); err != nil {
		return err
	}
	if err := m.Barrier(ctx); err != nil {
		return err
	}
	if err := m.drainAll(ctx, t); errors.Is(err, errTableChanged) {
		return retention.ErrChanged
	} else if err != nil {
		return err
	}
	err := m.update(ctx, t, func(tx *archive.Tx, r *archive.Table) error {
		if r.State != model.Mirroring {
			return retention.ErrChanged
		}
		files := map[uint32]uint32{}
		for oid, file := range r.Shape.Files {
			if oid != partition {
				files[oid] = file
			}
		}
		r.Shape.Files = files
		return work(tx, *r)
	})
	if err != nil {
		return err
	}
	if err := m.stopBuffering(ctx, t); !errors.Is(err, errTableChanged) { // After a change, the next sync goes on from here.
		return err
	}
	return nil
}

// inspect compares part of a table that is in step. The caller holds t.busy.
func (m *Mirror) inspect(ctx context.Context, t *table, c comparison) (found compared, err error) {
	now, err := m.describe(ctx, t.record().Shape.OID)
	if err != nil {
		return found, err
	}
	err = m.jobs.do(ctx, func() error {
		if err := m.startBuffering(ctx, t); err != nil {
			return err
		}
		if now == nil || t.record().State != model.Mirroring || !schemadiff.Same(t.record().Shape, now.Shape) {
			return errTableChanged
		}
		if found, err = m.compare(ctx, t, now, c); err != nil {
			return err
		}
		return m.stopBuffering(ctx, t)
	})
	if pg.GaveWay(err) {
		return found, cmp.Or(retry.Sleep(ctx, time.Second), retention.ErrChanged) // The pause lets the queue clear.
	}
	if errors.Is(err, errTableChanged) {
		return found, retention.ErrChanged
	}
	return found, err
}

// Verify compares a table's whole mirror with the source, safely under live writes, and counts the source's rows and those that differ.
func (m *Mirror) Verify(ctx context.Context, id int32, repair bool) (rows, differing int64, err error) {
	var found compared
	t := m.all()[slices.IndexFunc(m.all(), func(t *table) bool { return t.record().ID == id })]
	err = t.busy.do(ctx, func() error {
		for err = retention.ErrChanged; errors.Is(err, retention.ErrChanged); {
			if err := m.sync(ctx, t); err != nil {
				return err
			}
			if r := t.record(); r.State == model.Broken {
				return errors.New(r.Reason)
			} else if r.State != model.Mirroring {
				return nil // It has only history.
			}
			found, err = m.inspect(ctx, t, everything(repair))
		}
		return err
	})
	return found.rows, found.differing, err
}

// Role is a table's place among the policies.
type Role struct {
	Table archive.Table
	// Own tells whether it has a policy of its own; Parents names those that have it among their children.
	Own     bool
	Parents []string
	// Syncing tells whether it is being copied or reconciled.
	Syncing bool
	// Held tells whether a legal hold covers it.
	Held bool
}

// Roles describes every table that the archive has of the source.
func (m *Mirror) Roles(spec model.Spec) (roles []Role) {
	for _, t := range m.all() {
		role := Role{Table: t.record()}
		if w := t.want.Load(); w != nil {
			role.Own, role.Held = w.own != nil, w.held(spec)
			role.Parents = pg.Each(w.parents, func(p model.Policy) string { return p.Name().String() })
			role.Syncing = !t.failing.Load() && (role.Table.State == model.Copying || role.Table.State == model.Reconciling)
		} else if p, found := spec.Policy(role.Table.Name); found {
			role.Own, role.Held = true, p.Hold
		}
		roles = append(roles, role)
	}
	return roles
}
