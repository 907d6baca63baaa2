package archive

import (
	"context"
	"fmt"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// Chosen names the temporary table of the rows that a restore has picked: _stow_id, and the table's columns.
func (t Table) Chosen() string { return fmt.Sprintf("pg_temp.chosen_%d", t.ID) }

// RecordRestore notes that a source transaction brings a table's Chosen rows back.
func (tx *Tx) RecordRestore(ctx context.Context, t Table, xid uint64) error {
	_, err := tx.Exec(ctx, `
		WITH expired AS (DELETE FROM pgstow.kept WHERE table_id = $1 AND until < now())
		INSERT INTO pgstow.restoring SELECT $1, $2, _stow_id FROM `+t.Chosen(), t.ID, xid)
	return t.failed("record the restore of", err)
}

// Keep makes removal leave restored rows alone for a while.
func (tx *Tx) Keep(ctx context.Context, t Table, ids []rowset.ID, span model.Span, xid uint64) error {
	_, err := tx.Exec(ctx, `
		INSERT INTO pgstow.kept SELECT DISTINCT $1::int, id, now() + $3::text::interval, $4::bigint FROM unnest($2::bytea[]) AS id
		ON CONFLICT (table_id, identity) DO UPDATE SET until = excluded.until`, t.ID, idBytes(ids), span.Interval(), xid)
	return t.failed("record the restore of", err)
}

// KeepChosen is Keep for all of a keyed table's Chosen rows.
func (tx *Tx) KeepChosen(ctx context.Context, t Table, span model.Span, xid uint64) error {
	_, err := tx.Exec(ctx, fmt.Sprintf(`
		WITH ids AS (SELECT %s AS id FROM %s), longer AS (
			UPDATE pgstow.kept SET until = now() + $2::text::interval WHERE table_id = $1 AND identity IN (TABLE ids) RETURNING identity)
		INSERT INTO pgstow.kept SELECT $1, id, now() + $2::text::interval, $3 FROM (TABLE ids EXCEPT TABLE longer ORDER BY 1) AS fresh`, rowset.IDBytes(t.Shape.KeyColumns()), t.Chosen()), t.ID, span.Interval(), xid)
	return t.failed("record the restore of", err)
}

// AbandonRestore forgets a restore whose source transaction is known to have failed.
func (w *Writer) AbandonRestore(ctx context.Context, t Table, xid uint64) error {
	return t.failed("abandon the restore of", w.Exec(ctx, `
		WITH kept AS (DELETE FROM pgstow.kept WHERE table_id = $1 AND xid = $2)
		DELETE FROM pgstow.restoring WHERE table_id = $1 AND xid = $2`, t.ID, xid))
}

// Beside names the table that takes a child's rows when its parent's go into another table.
func (t Table) Beside(into model.TableName) model.TableName {
	return model.TableName{Schema: into.Schema, Name: shorten(into.Name+"_"+t.Name.Name, "")}
}
