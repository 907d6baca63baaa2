package lineage

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Index gives the cold tables the indexes by which the space's links, and rows of a set, are found. They stay.
// They are built on first use, so that a table which is never restored or purged row by row does not pay for them.
func (s *Space) Index(ctx context.Context) error {
	for _, t := range s.order {
		if t.Shape.Keyless() {
			continue // Its one index is on _stow_id.
		}
		if err := s.index(ctx, t, "(_stow_id)", "id"); err != nil {
			return t.failed("index the history of", err)
		}
	}
	for _, j := range s.joins {
		j.indexed = j.indexable()
		for _, e := range []end{j.parent, j.child} {
			err := s.indexEnd(ctx, e, j.Declared)
			if pg.Rejected(err) {
				j.indexed = false // As for a date that is compared as text.
			} else if err != nil {
				return e.failed("index the history of", err)
			}
		}
	}
	return nil
}

// indexable reports whether each pair of columns is compared with no cast, which would keep an index from serving.
func (j *join) indexable() bool {
	integer := func(c model.Column) bool {
		return c.OID == pgtype.Int2OID || c.OID == pgtype.Int4OID || c.OID == pgtype.Int8OID
	}
	for i, parent := range j.parent.columns {
		if child := j.child.columns[i]; j.parent.forms[i] == "%s" && parent.OID != child.OID && (!integer(parent) || !integer(child)) {
			return false
		}
	}
	return true
}

func (s *Space) indexEnd(ctx context.Context, e end, declared bool) error {
	keys := pg.Each(e.keys(""), func(key string) string { return "(" + key + ")" })
	definition := "(" + strings.Join(keys, ", ") + ")"
	if i := slices.IndexFunc(e.columns, textual); declared && i >= 0 {
		// No foreign key bounds the length of such a value, and a B-tree would refuse a long one to the mirror.
		definition = "USING hash (" + keys[i] + ")"
	}
	if e.copies != "" {
		name := strings.TrimPrefix(e.copies, "pg_temp.") + "_" + shortHash(definition)
		if _, err := s.db.Exec(ctx, fmt.Sprintf("CREATE INDEX IF NOT EXISTS %s ON %s %s", name, e.copies, definition)); err != nil {
			return err
		}
	}
	if e.isKey() {
		return nil
	}
	// The name does not depend on those of the columns, which may change.
	return s.index(ctx, e.table, definition, shortHash(fmt.Sprint(declared, e.forms, pg.Each(e.columns, func(c model.Column) string { return fmt.Sprint(c.ID) }))))
}

// index builds one partition's index at a time, so that the mirror waits only for the partition that it writes to.
func (s *Space) index(ctx context.Context, t *table, definition, suffix string) error {
	rows, _ := s.db.Query(ctx, `
		SELECT c.oid::regclass::text, c.relname || '_by_' || $2 FROM pg_partition_tree($1::text::regclass) AS tree JOIN pg_class c ON c.oid = tree.relid
		WHERE to_regclass($1 || '_by_' || $2) IS NULL ORDER BY tree.level DESC`, t.Cold, suffix)
	missing, err := pgx.CollectRows(rows, pgx.RowToStructByPos[struct{ Table, Index string }])
	if err != nil {
		return err
	}
	for _, m := range missing {
		if _, err := s.db.Exec(ctx, fmt.Sprintf("CREATE INDEX IF NOT EXISTS %s ON %s %s", pg.Ident(m.Index), m.Table, definition)); err != nil {
			return err
		}
	}
	return nil
}
