package archive

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// Batch is the rows of one table that a source transaction may delete. Between that commit and the
// stream's delivery of it, the live table has their only copy; the record keeps a reconcile from overwriting it.
type Batch struct {
	TableID int32
	// XID is the source transaction, and LSN the source's position when it began.
	XID, LSN uint64
	Rows     []rowset.Row
}

// OpenBatches durably records the batches of one source transaction, in one round trip.
func (w *Writer) OpenBatches(ctx context.Context, batches []Batch) error {
	return w.Pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		p := pipeline{conn: conn.Conn().PgConn(), opening: []string{"BEGIN", w.fenceSQL()}}
		for _, b := range batches {
			p.queue(fmt.Sprintf(`INSERT INTO pgstow.batches (table_id, xid, lsn, rows) VALUES (%d, $1, $2, $3)`, b.TableID),
				int8Bytes(b.XID), int8Bytes(b.LSN), rowset.Encode(b.Rows))
		}
		p.queue("COMMIT")
		return p.flush(ctx)
	})
}

const dropBatch = `DELETE FROM pgstow.batches WHERE table_id = $1 AND xid = $2`

// TrimBatch narrows a batch to the rows that its transaction turned out to delete, which may be none.
func (w *Writer) TrimBatch(ctx context.Context, b Batch) error {
	if len(b.Rows) == 0 {
		return w.Exec(ctx, dropBatch, b.TableID, b.XID)
	}
	return w.Exec(ctx, `UPDATE pgstow.batches SET rows = $3 WHERE table_id = $1 AND xid = $2`, b.TableID, b.XID, rowset.Encode(b.Rows))
}

// UnclosedBatches lists, without their rows, a table's batches whose deletes the archive has not received.
func UnclosedBatches(ctx context.Context, db pg.Querier, t Table) ([]Batch, error) {
	rows, _ := db.Query(ctx, `
		SELECT xid, lsn FROM pgstow.batches b WHERE table_id = $1
		AND NOT EXISTS (SELECT FROM pgstow.backlog WHERE table_id = $1 AND b.xid % 4294967296 = ANY(closes)) ORDER BY xid`, t.ID)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (b Batch, err error) {
		b.TableID = t.ID
		return b, row.Scan(&b.XID, &b.LSN)
	})
}

// BatchRows reads the rows of one batch, or of all a table's open batches when xid is zero.
func BatchRows(ctx context.Context, db pg.Querier, t Table, xid uint64) (all []rowset.Row, err error) {
	var data []byte
	rows, _ := db.Query(ctx, `SELECT rows FROM pgstow.batches WHERE table_id = $1 AND $2::bigint IN (0, xid)`, t.ID, xid)
	_, err = pgx.ForEachRow(rows, []any{&data}, func() error {
		batch, err := rowset.Decode(data)
		all = append(all, batch...)
		return err
	})
	return all, err
}

// RecoverBatch moves the rows that a batch lists from live to cold, as archived, and closes it.
func (w *Writer) RecoverBatch(ctx context.Context, t Table, b Batch) error {
	return w.Do(ctx, func(tx *Tx) (err error) {
		f := fate{archived, b.LSN}
		if t.Shape.Keyless() {
			a := &rowArrays{rows: len(b.Rows)}
			digest := a.add(pgtype.ByteaOID, "bytea", func(i int) []byte { return b.Rows[i].Digest[:] })
			p := pipeline{conn: tx.Conn().PgConn(), opening: []string{t.openPartitionSQL()}}
			p.queue(t.takeCopiesSQL(fmt.Sprintf("SELECT %s AS digest, %s FROM %s", digest, f.sql(), a.from())), a.params...)
			err = p.flush(ctx)
		} else {
			_, err = tx.retire(ctx, t, rowset.Archive.MatchLiteral("l.", t.Shape.KeyColumns(), rowset.IDs(b.Rows)), f)
		}
		if err == nil {
			_, err = tx.Exec(ctx, dropBatch, t.ID, b.XID)
		}
		return err
	})
}
