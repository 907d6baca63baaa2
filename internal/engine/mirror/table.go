package mirror

import (
	"context"
	"reflect"
	"slices"
	"strings"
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
	busy limiter
	// buffering makes the stream write the table's changes to its backlog.
	// It changes only under Mirror.applying. While it
	// is set, the holder of busy owns the live table and the fields below; otherwise the stream does.
	buffering atomic.Bool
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
	t := &table{busy: newLimiter(1)}
	t.stored.Store(&record)
	t.buffering.Store(record.CopiedTo != nil || record.State == model.Reconciling)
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

// startBuffering takes a table from the stream, and returns once a new snapshot would see all that was applied to it.
func (m *Mirror) startBuffering(ctx context.Context, t *table) error {
	var unseen []uint32
	err := m.applying.do(ctx, func() error {
		t.buffering.Store(true)
		m.mu.Lock()
		defer m.mu.Unlock()
		unseen = slices.Clone(m.unseen)
		return nil
	})
	if err != nil {
		return err
	}
	if err := m.waitUntilVisible(ctx, unseen); err != nil {
		return err
	}
	// A commit whose reply was lost may have changed the record.
	record, err := archive.ReadTable(ctx, m.Archive.Pool, t.record().ID)
	if err != nil {
		return err
	}
	t.stored.Store(&record)
	t.generator = nil
	return nil
}

func (m *Mirror) waitUntilVisible(ctx context.Context, xids []uint32) error {
	for len(xids) > 0 {
		snapshot, err := replication.TakeSnapshot(ctx, m.Source.Pool)
		if err != nil {
			return err
		}
		if xids = slices.DeleteFunc(xids, snapshot.Sees); len(xids) == 0 {
			break
		}
		if err := retry.Sleep(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

// update changes a buffering table and its record in one transaction.
func (m *Mirror) update(ctx context.Context, t *table, work func(*archive.Tx, *archive.Table) error) error {
	record := t.record()
	record.Shape.Columns = slices.Clone(record.Shape.Columns)
	err := m.Archive.Do(ctx, func(tx *archive.Tx) error {
		if err := work(tx, &record); err != nil || reflect.DeepEqual(record, t.record()) {
			return err
		}
		return tx.Save(ctx, record)
	})
	if err != nil {
		return err
	}
	t.stored.Store(&record)
	return nil
}

// markForReconcile marks a record as needing a reconcile. The first reason stands.
func markForReconcile(record *archive.Table, reason string) {
	if reason != "" && record.State != model.Reconciling {
		record.State, record.Reason = model.Reconciling, reason
	}
}

func (m *Mirror) markForReconcile(ctx context.Context, t *table, reason string) error {
	return m.update(ctx, t, func(_ *archive.Tx, record *archive.Table) error {
		markForReconcile(record, reason)
		return nil
	})
}

// obstacleSeparator parts the reason for a table's state from what keeps it in that state.
const obstacleSeparator = ". It is not in step because "

// recordObstacle shows in status why a buffering table is not getting in step. The caller holds t.busy.
func (m *Mirror) recordObstacle(ctx context.Context, t *table, obstacle string) {
	if !t.buffering.Load() || t.record().State == model.Broken || t.record().State == model.Dropped || t.record().State == model.Detached {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	reason, _, _ := strings.Cut(t.record().Reason, obstacleSeparator)
	if t.record().State != model.Reconciling {
		reason = "its changes are kept in a backlog"
	}
	// Only the reason is written, since the record in memory may be behind a commit whose reply was lost.
	reason = strings.ToValidUTF8(reason+obstacleSeparator+obstacle, "?")
	if err := m.Archive.SaveReason(ctx, t.record(), reason); err != nil {
		m.Log.Debug("cannot record why a table is not in step", "table", t.record().Name.String(), "error", err)
		return
	}
	record := t.record()
	record.Reason = reason
	t.stored.Store(&record)
}
