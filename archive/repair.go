package archive

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// Scope says which part of the table was staged. A live row in that part that is not staged is gone from the source.
type Scope struct {
	// All is the whole table. Otherwise it is the rows of Keys, which may be none.
	All  bool
	Keys []rowset.ID
	// Returning says that a staged row which the live table lacks may be one that had left the source.
	Returning bool
}

// Stage loads the source's rows, in binary COPY format, for Repair or Compare in the same transaction.
func (tx *Tx) Stage(ctx context.Context, t Table, rows io.Reader) (int64, error) {
	active := t.Shape.Active()
	if err := tx.run(ctx, fmt.Sprintf("CREATE TEMP TABLE stage (%s) ON COMMIT DROP", pg.Join(active, definition))); err != nil {
		return 0, err
	}
	count, err := tx.copyIn(ctx, "pg_temp.stage", active, rows)
	if err != nil {
		return 0, err
	}
	return count, tx.run(ctx, "SET LOCAL work_mem = '64MB'", "ANALYZE pg_temp.stage ("+pg.Ident(active[0].Name)+")")
}

// difference is how the live table differs from the staged rows.
type difference struct {
	// extra is a condition on the alias l for live rows that the source lacks.
	extra string
	// wrong is a query for staged rows that live lacks, or holds with other values.
	wrong string
	// missing is a query for the staged rows that live lacks, whatever its values in columns that are Unfilled.
	missing string
}

// byContent reports whether rows must be matched by content: there is no key, or live does not have its values yet.
func (t Table) byContent() bool {
	return t.Shape.Keyless() || slices.ContainsFunc(t.Shape.KeyColumns(), func(c model.Column) bool { return c.Unfilled })
}

// surplus selects the ctid of each row of one table that has no twin of its own in the other.
func surplus(of, over string, columns []model.Column) string {
	numbered := func(table string) string {
		return fmt.Sprintf("(SELECT at, digest, row_number() OVER (PARTITION BY digest) AS n FROM (SELECT ctid AS at, %s AS digest FROM %s) AS d)",
			rowset.Archive.Digest("", columns), table)
	}
	return fmt.Sprintf("SELECT at FROM %s AS a WHERE NOT EXISTS (SELECT FROM %s AS b WHERE (b.digest, b.n) = (a.digest, a.n))", numbered(of), numbered(over))
}

func (t Table) difference(scope Scope) difference {
	active, key := t.Shape.Active(), t.Shape.KeyColumns()
	if t.byContent() {
		filled := slices.DeleteFunc(slices.Clone(active), func(c model.Column) bool { return c.Unfilled })
		return difference{
			extra:   "l.ctid IN (" + surplus(t.Live(), "pg_temp.stage", filled) + ")",
			wrong:   fmt.Sprintf("SELECT %s FROM pg_temp.stage WHERE ctid IN (%s)", pg.Names("", active), surplus("pg_temp.stage", t.Live(), active)),
			missing: fmt.Sprintf("SELECT %s FROM pg_temp.stage WHERE ctid IN (%s)", pg.Names("", active), surplus("pg_temp.stage", t.Live(), filled)),
		}
	}
	same := rowset.Archive.SameKey("l.", "s.", key)
	d := difference{
		extra: "NOT EXISTS (SELECT FROM pg_temp.stage AS s WHERE " + same + ")",
		wrong: fmt.Sprintf("SELECT %s FROM pg_temp.stage AS s LEFT JOIN %s AS l ON %s WHERE l.ctid IS NULL OR %s <> %s",
			pg.Names("s.", active), t.Live(), same, rowset.Archive.Digest("s.", active), rowset.Archive.Digest("l.", active)),
	}
	d.missing = fmt.Sprintf("SELECT %s FROM pg_temp.stage AS s WHERE NOT EXISTS (SELECT FROM %s AS l WHERE %s)", pg.Names("s.", active), t.Live(), same)
	if t.Rewound {
		d.missing = d.wrong // The key may have been used again since.
	}
	if !scope.All {
		d.extra += " AND " + rowset.Archive.MatchLiteral("l.", key, scope.Keys)
	}
	return d
}

// Compare counts the rows in which the live table differs from the staged rows.
func (tx *Tx) Compare(ctx context.Context, t Table, scope Scope) (rows int64, err error) {
	d := t.difference(scope)
	err = tx.QueryRow(ctx, fmt.Sprintf("SELECT (SELECT count(*) FROM %s AS l WHERE %s) + (SELECT count(*) FROM (%s) AS w)",
		t.Live(), d.extra, d.wrong)).Scan(&rows)
	return rows, err
}

// Repair makes the live table equal to the staged rows, and counts the rows that it changed. Rows that
// the source no longer has go to cold, whatever the policy says about deletes.
func (tx *Tx) Repair(ctx context.Context, t Table, scope Scope, lsn uint64) (int64, error) {
	d := t.difference(scope)
	extra, err := tx.retire(ctx, t, d.extra, fate{deleted, lsn})
	if err != nil {
		return 0, t.failed("repair", err)
	}
	if t.Rewound || scope.Returning {
		if err := tx.hideReturned(ctx, t, d); err != nil {
			return 0, t.failed("repair", err)
		}
	}
	if t.byContent() && slices.ContainsFunc(t.Shape.Columns, func(c model.Column) bool { return c.Unfilled }) {
		// What is left differs only in columns that are new, so it is replaced and is no history.
		if err := tx.run(ctx, fmt.Sprintf("DELETE FROM %s WHERE ctid IN (%s)", t.Live(), surplus(t.Live(), "pg_temp.stage", t.Shape.Active()))); err != nil {
			return 0, t.failed("repair", err)
		}
	}
	write := t.addCopiesSQL
	if !t.Shape.Keyless() {
		write = t.upsertSQL
	}
	tag, err := tx.Exec(ctx, write(d.wrong))
	if err != nil || !t.Shape.Keyless() {
		return extra + tag.RowsAffected(), t.failed("repair", err)
	}
	digest := rowset.Archive.Digest("", t.Shape.Active())
	err = tx.run(ctx, fmt.Sprintf("UPDATE %s SET _stow_digest = %s WHERE _stow_digest IS DISTINCT FROM %[2]s", t.Live(), digest))
	return extra + tag.RowsAffected(), t.failed("repair", err)
}

// RecoverRestores ends the restores whose delivery the stream has missed: a cold row is hidden only if
// the live table now holds its twin.
func (tx *Tx) RecoverRestores(ctx context.Context, t Table) error {
	digest := func(alias string) string { return rowset.Archive.Digest(alias, t.Shape.Active()) }
	return tx.run(ctx, fmt.Sprintf(`
		WITH missed AS (DELETE FROM pgstow.restoring WHERE table_id = %d RETURNING row_id)
		UPDATE %s AS c SET _stow_hidden = true
		WHERE EXISTS (SELECT FROM missed) AND _stow_id IN (SELECT row_id FROM missed) AND %s IN (SELECT %s FROM %s AS l)`,
		t.ID, t.Cold(), digest("c."), digest("l."), t.Live()))
}
