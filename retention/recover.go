package retention

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/replication"
)

// DropFailed closes a table's batches whose transactions are known to have failed, and counts the rest.
// None of them may be under way in this process: one that is still running is an earlier owner's, and is ended.
func DropFailed(ctx context.Context, source *replication.Source, w *archive.Writer, t archive.Table) (open int, err error) {
	batches, err := archive.UnclosedBatches(ctx, w.Pool, t)
	if err != nil {
		return 0, err
	}
	for _, b := range batches {
		failed, err := endTransaction(ctx, source.Pool, b.XID)
		if err == nil && failed {
			err = w.TrimBatch(ctx, b)
		} else {
			open++
		}
		if err != nil {
			return 0, err
		}
	}
	return open, nil
}

// endTransaction makes sure that a transaction of pgstow's is over, and reports whether it is known to have failed.
func endTransaction(ctx context.Context, db pg.Querier, xid uint64) (failed bool, err error) {
	for {
		var status string
		err := db.QueryRow(ctx, `SELECT coalesce(pg_xact_status($1::bigint::text::xid8), '')`, xid).Scan(&status)
		if pg.Rejected(err) {
			return false, nil // The source has not come as far as that id: it crashed, or was restored.
		} else if err != nil || status != "in progress" {
			return status == "aborted", err
		}
		tag, err := db.Exec(ctx, `
			SELECT pg_terminate_backend(pid) FROM pg_stat_activity
			WHERE backend_xid = xid($1::bigint::text::xid8) AND application_name = $2`, xid, pg.ApplicationName)
		if err != nil {
			return false, err
		}
		if err := retry.Sleep(ctx, 20*time.Millisecond); err != nil {
			return false, err
		}
		if tag.RowsAffected() == 0 {
			// It has just ended, or the id has gone to someone else since a crash.
			err := db.QueryRow(ctx, `SELECT pg_xact_status($1::bigint::text::xid8)`, xid).Scan(&status)
			return status == "aborted", err
		}
	}
}

// RecoverBatches closes batches whose deletes the stream will never deliver. Each row that the live table holds
// as recorded goes to cold as archived, unless the source still has the identical row.
func RecoverBatches(ctx context.Context, source *replication.Source, w *archive.Writer, t archive.Table, batches []archive.Batch) error {
	for _, b := range batches {
		rows, err := archive.BatchRows(ctx, w.Pool, t, b.XID)
		if err != nil {
			return err
		}
		onSource, err := sourceCopies(ctx, source.Pool, t, rows)
		if err != nil {
			return err
		}
		live, err := liveCopies(ctx, w.Pool, t, rows, onSource)
		if err != nil {
			return err
		}
		for row, n := range onSource {
			live[row] -= n
		}
		for _, row := range rows {
			if live.Take(row) {
				b.Rows = append(b.Rows, row)
			}
		}
		if err := w.RecoverBatch(ctx, t, b); err != nil {
			return fmt.Errorf("recover a batch of %s: %w", t.Name, err)
		}
	}
	return nil
}

func liveCopies(ctx context.Context, pool *pgxpool.Pool, t archive.Table, rows []rowset.Row, onSource rowset.Bag) (rowset.Bag, error) {
	if !t.Shape.Keyless() {
		return archive.Cover(ctx, pool, t, rows)
	}
	wanted := rowset.NewBag(rows)
	for row, n := range onSource {
		wanted[row] += n
	}
	return archive.CountCopies(ctx, pool, t, wanted)
}

// sourceCopies counts the source's copies of rows. A table that can no longer be read in the recorded
// shape holds no identical row; at worst the archive then keeps a row twice.
func sourceCopies(ctx context.Context, pool *pgxpool.Pool, t archive.Table, rows []rowset.Row) (copies rowset.Bag, err error) {
	err = catalog.Snapshot(ctx, pool, func(tx pgx.Tx) error {
		var (
			name        model.TableName
			partitioned bool
		)
		err := tx.QueryRow(ctx, `
			SELECT coalesce(min(nspname::text), ''), coalesce(min(relname::text), ''), coalesce(bool_or(relkind = 'p'), false)
			FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = $1`, t.Shape.OID).Scan(&name.Schema, &name.Name, &partitioned)
		if err != nil || name.Name == "" {
			return err
		}
		from, digest, key := catalog.From(name, partitioned), rowset.Source.Digest("t.", t.Shape.Active()), t.Shape.KeyColumns()
		if t.Shape.Keyless() {
			digests := make([][]byte, len(rows))
			for i := range rows {
				digests[i] = rows[i].Digest[:]
			}
			counts, _ := tx.Query(ctx, fmt.Sprintf("SELECT %s, count(*) FROM %s AS t WHERE %[1]s = ANY($1) GROUP BY 1", digest, from), digests)
			copies, err = rowset.CollectCounts(counts)
			return err
		}
		found, err := rowset.Collect(ctx, tx.Conn().PgConn(), fmt.Sprintf("SELECT %s, %s FROM %s AS t WHERE %s",
			rowset.Texts("t.", key), digest, from, rowset.Source.Match("t.", key)), rowset.Arrays(rowset.IDs(rows), len(key)))
		copies = rowset.NewBag(found)
		return err
	})
	if pg.Rejected(err) {
		return rowset.Bag{}, nil
	}
	return copies, err
}
