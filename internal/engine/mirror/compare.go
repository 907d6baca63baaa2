package mirror

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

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
	added := schemadiff.NewPartitions(r.Shape, now.Shape)
	// Rows without a key can be identical and yet distinct, so they count as having come back only with a partition.
	scope := archive.Scope{Returning: !now.Shape.Keyless() || now.Partitioned() && len(added) > 0}
	if r.State != model.Reconciling {
		if len(added) == 0 {
			return nil
		}
		where, err := m.Source.PartitionsWhere(ctx, added)
		if err != nil {
			return err
		}
		_, err = m.compare(ctx, t, now, comparison{scope, where, true})
		return err
	}
	if !first {
		m.Log.Warn("reconciling", "table", r.Name.String(), "because", r.Reason)
		m.raise(model.AlertReconcile, model.Warning, r.Name, "removal waits while the mirror is compared with the source, because "+r.Reason)
	}
	if now.Shape.Membership != r.Shape.Membership || first || strings.HasPrefix(r.Reason, openWriterReason) {
		if _, err := m.waitForWriters(ctx, t, now, 0); err != nil {
			return err
		}
	}
	scope.All = true
	found, err := m.compare(ctx, t, now, comparison{scope, "true", true})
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
		if err := m.followSpellings(ctx, tx, *record, now, c.Scope); err != nil {
			return err
		}
		if c.All && !record.Rewound && schemadiff.Rewritten(record.Shape, now.Shape) {
			if err := tx.NoteRewrittenColumns(ctx, record); err != nil {
				return err
			}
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

// followSpellings gives live rows the source's spelling of their keys, where only the source can tell that
// two spellings are one key, as under citext or a collation that ignores case. They then are no history.
func (m *Mirror) followSpellings(ctx context.Context, tx *archive.Tx, record archive.Table, now *catalog.Table, scope archive.Scope) error {
	if !slices.ContainsFunc(now.Shape.KeyColumns(), func(c model.Column) bool { return c.AsText || c.Collation != "" }) {
		return nil
	}
	missing, err := tx.MissingKeys(ctx, record, scope, maxRespeltKeys)
	if err != nil {
		return err
	}
	from, to, err := m.Source.Spellings(ctx, now, missing)
	if err != nil || len(from) == 0 {
		return err
	}
	return tx.Respell(ctx, record, from, to)
}

// maxRespeltKeys bounds the memory of followSpellings. A row past it is kept under its old spelling too, as deleted.
const maxRespeltKeys = 500_000

// stage copies the compared rows to the archive under one snapshot, which it returns.
func (m *Mirror) stage(ctx context.Context, tx *archive.Tx, record archive.Table, now *catalog.Table, c comparison, count *int64) (replication.Snapshot, error) {
	if c.All {
		defer m.Progress.Start("compare "+now.Name.String(), 0).Done()
	}
	return m.readAtOnce(ctx, now, func(readCtx context.Context, source *pgconn.PgConn) error {
		return replication.CopyRows(readCtx, source, now, record.Shape.Active(), c.where, func(rows io.Reader) (err error) {
			*count, err = tx.Stage(ctx, record, rows)
			return err
		})
	})
}

// readAtOnce reads a table under one snapshot, which it returns, if the table is still as described.
func (m *Mirror) readAtOnce(ctx context.Context, now *catalog.Table, read func(context.Context, *pgconn.PgConn) error) (snapshot replication.Snapshot, err error) {
	err = m.Source.Read(ctx, now, func(ctx context.Context, source pgx.Tx) error {
		if snapshot, err = replication.TakeSnapshot(ctx, source); err != nil {
			return err
		}
		tables, err := catalog.Describe(ctx, source, m.Source.Name, []uint32{now.OID})
		if err != nil {
			return err
		}
		if seen := tables[now.OID]; seen == nil || seen.Name != now.Name || !schemadiff.Same(now.Shape, seen.Shape) {
			return errTableChanged
		}
		return read(ctx, source.Conn().PgConn())
	})
	return snapshot, err
}
