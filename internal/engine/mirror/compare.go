package mirror

import (
	"context"
	"errors"
	"io"
	"maps"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
	"github.com/pgstow/pgstow/replication"
)

// comparison is a part of a table to compare with the source.
type comparison struct {
	archive.Scope
	// where selects that part on the source, under the alias t.
	where  string
	repair bool
}

// compared counts the source's rows in a comparison, and the rows that differ.
type compared struct{ rows, differing int64 }

func everything(repair bool) comparison { return comparison{archive.Scope{All: true}, "true", repair} }

// maxRepairKeys is the number of keys past which comparing the whole table is cheaper.
const maxRepairKeys = 50_000

func someRows(shape model.Shape, ids []rowset.ID) comparison {
	if shape.Keyless() || len(ids) > maxRepairKeys {
		return everything(true)
	}
	return comparison{archive.Scope{Keys: ids}, rowset.Source.MatchLiteral("t.", shape.KeyColumns(), ids), true}
}

// reconcile corrects whatever has changed in a buffering table without reaching the stream.
func (m *Mirror) reconcile(ctx context.Context, t *table, now *catalog.Table, first bool) error {
	r := t.record()
	// PostgreSQL 14 does not reconsider whether a table is published when it is attached or detached.
	if m.Source.Version < 150000 && now.Partitioned() && !maps.Equal(r.Shape.Files, now.Shape.Files) {
		if err := m.restartStream(ctx); err != nil {
			return err
		}
	}
	if r.State != model.Reconciling {
		added := schemadiff.NewPartitions(r.Shape, now.Shape)
		if len(added) == 0 {
			return nil
		}
		where, err := m.Source.PartitionsWhere(ctx, added)
		if err != nil {
			return err
		}
		_, err = m.compare(ctx, t, now, comparison{where: where, repair: true})
		return err
	}
	if !first {
		m.Log.Warn("reconciling", "table", r.Name.String(), "because", r.Reason)
		m.raise(model.AlertReconcile, model.Warning, r.Name, "removal waits while the mirror is compared with the source, because "+r.Reason)
	}
	if now.Shape.Membership != r.Shape.Membership || first || r.Reason == openWriterReason {
		if _, err := m.waitForWriters(ctx, now, 0); err != nil {
			return err
		}
	}
	found, err := m.compare(ctx, t, now, everything(true))
	if err == nil && !first {
		m.Log.Info("reconciled", "table", r.Name.String(), "rows", found.differing)
	}
	return err
}

// compare checks the live table against the source at one moment, and counts the rows that differ.
// That moment is a snapshot: the transactions in the backlog that it sees are applied first, and no others.
func (m *Mirror) compare(ctx context.Context, t *table, now *catalog.Table, c comparison) (found compared, err error) {
	r := &replay{Mirror: m, table: t}
	err = m.update(ctx, t, func(tx *archive.Tx, record *archive.Table) error {
		r.tx, r.record = tx, record
		snapshot, err := m.stage(ctx, tx, *record, now, c, &found.rows)
		if err != nil {
			return err
		}
		if err := r.upTo(ctx, snapshot); err != nil || r.startOver {
			return err
		}
		if !c.repair {
			found.differing, err = tx.Compare(ctx, *record, c.Scope)
			return err
		}
		if found.differing, err = tx.Repair(ctx, *record, c.Scope, m.Position().LSN); err != nil {
			return err
		}
		crashpoint.Hit("repair.before_commit")
		if c.All {
			return tx.RecoverRestores(ctx, *record)
		}
		return nil
	})
	if err != nil {
		return found, errors.Join(m.checkUnchanged(ctx, now), err)
	}
	if r.startOver {
		return found, errTableChanged
	}
	crashpoint.Hit("repair.after_commit")
	return found, nil
}

// stage copies the compared rows to the archive under one snapshot, which it returns.
func (m *Mirror) stage(ctx context.Context, tx *archive.Tx, record archive.Table, now *catalog.Table, c comparison, count *int64) (snapshot replication.Snapshot, err error) {
	if c.All {
		defer m.Progress.Start("compare "+now.Name.String(), 0).Done()
	}
	err = catalog.Snapshot(ctx, m.Source.Pool, func(source pgx.Tx) error {
		// The lock comes before the snapshot, because a rewritten table looks empty to an older one.
		if _, err := source.Exec(ctx, "LOCK "+now.From()+" IN ACCESS SHARE MODE"); err != nil {
			return err
		}
		if snapshot, err = replication.TakeSnapshot(ctx, source); err != nil {
			return err
		}
		tables, err := catalog.Describe(ctx, source, m.Source.Name, []uint32{now.OID})
		if err != nil {
			return err
		} else if seen := tables[now.OID]; seen == nil || seen.Name != now.Name || !schemadiff.Same(now.Shape, seen.Shape) {
			return errTableChanged
		}
		return replication.CopyRows(ctx, source.Conn().PgConn(), now, record.Shape.Active(), c.where, func(rows io.Reader) error {
			*count, err = tx.Stage(ctx, record, rows)
			return err
		})
	})
	return snapshot, err
}
