package mirror

import (
	"context"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/replication"
)

// table is one mirrored table within a session.
type table struct {
	// busy belongs to whoever syncs, verifies or removes from the table.
	busy lock
	// held makes the stream defer the table's changes. It changes only under Mirror.applying. While it
	// is set, the holder of busy owns the live table and the fields below; otherwise the stream does.
	held      atomic.Bool
	stored    atomic.Pointer[archive.Table]
	generator *replication.Generator

	// want is nil when no policy covers the table.
	want atomic.Pointer[want]
	// checked is set once this session has looked for work that an earlier one left unfinished.
	checked, syncing atomic.Bool
	// failing is set while its last sync has failed.
	failing atomic.Bool
}

func (t *table) record() archive.Table { return *t.stored.Load() }

func (m *Mirror) add(record archive.Table) *table {
	t := &table{busy: make(lock, 1)}
	t.stored.Store(&record)
	t.held.Store(record.CopiedTo != nil || record.State == model.Reconciling)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.tables = append(m.tables, t)
	if record.State != model.Dropped && (m.routes[record.Shape.OID] == nil || record.State != model.Detached) {
		m.routes[record.Shape.OID] = t
	}
	return t
}

func (m *Mirror) all() []*table {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.tables)
}

// hold takes a table from the stream, and returns once a new snapshot would see all that was applied to it.
func (m *Mirror) hold(ctx context.Context, t *table) error {
	var unseen []uint32
	err := m.applying.do(ctx, func() error {
		t.held.Store(true)
		m.mu.Lock()
		defer m.mu.Unlock()
		unseen = slices.Clone(m.unseen)
		return nil
	})
	for err == nil && len(unseen) > 0 {
		var snapshot replication.Snapshot
		if snapshot, err = replication.TakeSnapshot(ctx, m.Source.Pool); err == nil {
			if unseen = slices.DeleteFunc(unseen, snapshot.Sees); len(unseen) > 0 {
				err = retry.Sleep(ctx, 20*time.Millisecond)
			}
		}
	}
	if err != nil {
		return err
	}
	// A commit whose reply was lost may have changed the record.
	record, err := archive.ReadTable(ctx, m.Archive.Pool, t.record().ID)
	if err == nil {
		t.stored.Store(&record)
		t.generator = nil
	}
	return err
}

// update changes a held table and its record in one transaction.
func (m *Mirror) update(ctx context.Context, t *table, work func(*archive.Tx, *archive.Table) error) error {
	record := t.record()
	record.Shape.Columns = slices.Clone(record.Shape.Columns)
	err := m.Archive.Do(ctx, func(tx *archive.Tx) error {
		if err := work(tx, &record); err != nil || reflect.DeepEqual(record, t.record()) {
			return err
		}
		return tx.Save(ctx, record)
	})
	if err == nil {
		t.stored.Store(&record)
	}
	return err
}

// doubt marks a record as needing a reconcile. The first reason stands.
func doubt(record *archive.Table, reason string) {
	if reason != "" && record.State != model.Reconciling {
		record.State, record.Reason = model.Reconciling, reason
	}
}

func (m *Mirror) doubt(ctx context.Context, t *table, reason string) error {
	return m.update(ctx, t, func(_ *archive.Tx, record *archive.Table) error {
		doubt(record, reason)
		return nil
	})
}
