package archive

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// NoteRewrittenColumns finds the columns whose values a rewrite of the source's table has changed, as ALTER ... USING does,
// and sets their RewrittenAfter. It needs the whole table staged, and the live table not yet repaired.
func (tx *Tx) NoteRewrittenColumns(ctx context.Context, t *Table) error {
	lastID, err := tx.lastColdID(ctx, *t)
	if err != nil || lastID < 0 {
		return t.failed("look for rewritten columns of", err)
	}
	var changed []model.Column
	castable, err := tx.attempt(ctx, func() (err error) {
		changed, err = tx.changedColumns(ctx, *t, withModifier)
		return err
	})
	if !castable && err == nil {
		changed, err = tx.changedColumns(ctx, *t, func(c model.Column) string { return pg.Ident(c.Name) })
	}
	t.Shape.Columns = slices.Clone(t.Shape.Columns)
	for _, c := range changed {
		t.Shape.Columns[c.ID-1].RewrittenAfter = lastID
	}
	return t.failed("look for rewritten columns of", err)
}

// lastColdID is the highest _stow_id that the cold table has given out, or -1.
func (tx *Tx) lastColdID(ctx context.Context, t Table) (id int64, err error) {
	err = tx.QueryRow(ctx, `SELECT coalesce(pg_sequence_last_value(pg_get_serial_sequence($1, '_stow_id')), -1)`, t.Cold()).Scan(&id)
	return id, err
}

// withModifier rounds, cuts or pads a column as its type on the source does, so that a plain change of precision counts as no change.
func withModifier(c model.Column) string {
	switch value := pg.Ident(c.Name); {
	case c.SourceOID == c.OID:
		return value + "::" + c.SourceType
	case c.OID == pgtype.NumericOID:
		return "trim_scale(" + value + ")"
	default:
		return value
	}
}

// changedColumns lists the columns in which the live table and the staged rows differ. Where they differ in the
// number of rows, the cause was no migration, and it lists none.
func (tx *Tx) changedColumns(ctx context.Context, t Table, value func(model.Column) string) (changed []model.Column, err error) {
	inKey := func(c model.Column) bool { return slices.Contains(t.Shape.Key, c.Name) }
	columns := slices.DeleteFunc(t.Shape.Active(), func(c model.Column) bool { return c.Unfilled || c.Generated })
	if len(columns) == 0 {
		return nil, nil
	}
	// Each value is hashed with its row's key, so that values which only trade places count too.
	sums := "SELECT count(*), ARRAY[" + pg.Join(columns, func(c model.Column) string {
		parts := []model.Column{c}
		if !inKey(c) && !t.byContent() {
			parts = append(parts, t.Shape.KeyColumns()...)
		}
		return "coalesce(sum(hashtext(ROW(" + pg.Join(parts, value) + ")::text)), 0)"
	}) + "] FROM "
	var (
		liveRows, stagedRows int64
		live, staged         []int64
	)
	if err := tx.QueryRow(ctx, sums+t.Live()).Scan(&liveRows, &live); err != nil {
		return nil, err
	}
	if err := tx.QueryRow(ctx, sums+"pg_temp.stage").Scan(&stagedRows, &staged); err != nil || liveRows != stagedRows {
		return nil, err
	}
	for i, c := range columns {
		if live[i] != staged[i] {
			changed = append(changed, c)
		}
	}
	if slices.ContainsFunc(changed, inKey) {
		// A changed key changes every other column's sum.
		changed = slices.DeleteFunc(changed, func(c model.Column) bool { return !inKey(c) })
	}
	return changed, nil
}
