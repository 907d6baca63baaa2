package archive

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/model"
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
	// Unlinked are the pointers to those rows that their deletion clears.
	Unlinked []model.Pointer
}

// OpenBatches durably records the batches of one source transaction, in one round trip.
func (w *Writer) OpenBatches(ctx context.Context, batches []Batch) error {
	return w.Pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		p := pipeline{conn: conn.Conn().PgConn(), opening: []string{"BEGIN", w.fenceSQL()}}
		for _, b := range batches {
			p.queue(fmt.Sprintf(`INSERT INTO pgstow.batches (table_id, xid, lsn, rows) VALUES (%d, $1, $2, $3)`, b.TableID),
				int8Bytes(b.XID), int8Bytes(b.LSN), rowset.Encode(b.Rows))
			if err := b.queueUnlinked(&p); err != nil {
				return err
			}
		}
		p.queue("COMMIT")
		return p.flush(ctx)
	})
}

const dropBatch = `DELETE FROM pgstow.batches WHERE table_id = $1 AND xid = $2`

// TrimBatch narrows a batch to the rows that its transaction turned out to delete, which may be none.
func (w *Writer) TrimBatch(ctx context.Context, b Batch) error {
	err := w.Do(ctx, func(tx *Tx) error {
		p := pipeline{conn: tx.Conn().PgConn()}
		thisBatch := fmt.Sprintf("table_id = %d AND xid = %d", b.TableID, b.XID)
		if len(b.Rows) == 0 {
			p.queue("DELETE FROM pgstow.batches WHERE " + thisBatch)
		} else {
			p.queue("UPDATE pgstow.batches SET rows = $1 WHERE "+thisBatch, rowset.Encode(b.Rows))
		}
		p.queue("DELETE FROM pgstow.unlinked WHERE " + thisBatch)
		if err := b.queueUnlinked(&p); err != nil {
			return err
		}
		return p.flush(ctx)
	})
	if err != nil {
		return fmt.Errorf("narrow the record of a batch: %w", err)
	}
	return nil
}

func (b Batch) queueUnlinked(p *pipeline) error {
	if len(b.Unlinked) == 0 {
		return nil
	}
	pointers, err := json.Marshal(b.Unlinked)
	if err != nil {
		return err
	}
	p.queue(fmt.Sprintf(`
		INSERT INTO pgstow.unlinked (table_id, xid, parent_key, link, child_key, old_values)
		SELECT %d, %d, * FROM jsonb_to_recordset($1::text::jsonb) AS p (parent_key text[], link jsonb, child_key text[], old_values text[])`,
		b.TableID, b.XID), pointers)
	return nil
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

// batchRowsAmong lists the rows of a keyless table's open batches that a bag also has. It skips the others without copying them.
func batchRowsAmong(ctx context.Context, db pg.Querier, t Table, among rowset.Bag) (found []rowset.Row, err error) {
	rows, _ := db.Query(ctx, `SELECT rows FROM pgstow.batches WHERE table_id = $1`, rawResults, t.ID)
	defer rows.Close()
	for rows.Next() {
		err := rowset.EachEncoded(rows.RawValues()[0], func(id []byte, digest rowset.Digest) {
			if among[rowset.Row{ID: rowset.ID(id), Digest: digest}] > 0 {
				found = append(found, rowset.Row{ID: rowset.ID(id), Digest: digest})
			}
		})
		if err != nil {
			return nil, err
		}
	}
	return found, rows.Err()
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
		if err != nil {
			return err
		}
		_, err = tx.Exec(ctx, dropBatch, t.ID, b.XID)
		return err
	})
}
