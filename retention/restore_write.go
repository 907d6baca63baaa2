package retention

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// write inserts every table's rows, and reads them back.
func (r *Restore) write(ctx context.Context) error {
	for _, t := range r.returns {
		if err := t.checkKeysFree(ctx); err != nil {
			return err
		}
	}
	waiting := slices.DeleteFunc(slices.Clone(r.returns), func(t *tableReturn) bool { return t.rows == 0 })
	if i := slices.IndexFunc(waiting, func(t *tableReturn) bool { return t.unfinished }); i >= 0 {
		r.note("the source's constraints and triggers were not tried, since that would use up a sequence of %s", waiting[i].target.Name)
		return nil
	}
	steps, err := r.order(ctx, waiting)
	if err != nil || len(steps) == 0 {
		return err
	}
	if r.inPlace() {
		if _, err := r.tx.Exec(ctx, r.Source.MarkSQL()); err != nil {
			return err
		}
	}
	for i, step := range steps {
		if err := r.insert(ctx, step, i > 0 && r.inPlace()); err != nil {
			return err
		}
	}
	// Deferred triggers fire now, so that the comparison sees what they did.
	if _, err := r.tx.Exec(ctx, "SET CONSTRAINTS ALL IMMEDIATE"); err != nil {
		return err
	}
	for _, t := range waiting {
		if err := t.compare(ctx); err != nil {
			return err
		}
	}
	if !r.inPlace() {
		return nil
	}
	for _, t := range waiting {
		if err := t.relink(ctx); err != nil {
			return err
		}
	}
	return nil
}

// order puts parents before their children, one table a step. Tables that reference each other share the last step.
func (r *Restore) order(ctx context.Context, waiting []*tableReturn) (steps [][]*tableReturn, err error) {
	var oids []uint32
	for _, t := range waiting {
		oids = append(oids, t.target.OID)
	}
	rows, _ := r.tx.Query(ctx, `
		SELECT child, parent FROM pg_constraint,
		       LATERAL (SELECT coalesce(pg_partition_root(conrelid)::oid, conrelid), coalesce(pg_partition_root(confrelid)::oid, confrelid)) AS k (child, parent)
		WHERE contype = 'f' AND child = ANY($1) AND parent = ANY($1) AND child <> parent`, oids)
	type key struct{ Child, Parent uint32 }
	keys, err := pgx.CollectRows(rows, pgx.RowToStructByPos[key])
	if err != nil {
		return nil, fmt.Errorf("read the source's foreign keys: %w", err)
	}
	waiting = slices.Clone(waiting)
	free := func(t *tableReturn) bool {
		return !slices.ContainsFunc(waiting, func(parent *tableReturn) bool { return slices.Contains(keys, key{t.target.OID, parent.target.OID}) })
	}
	for len(waiting) > 0 {
		i := slices.IndexFunc(waiting, free)
		if i < 0 {
			return append(steps, waiting), nil
		}
		steps = append(steps, []*tableReturn{waiting[i]})
		waiting = slices.Delete(waiting, i, i+1)
	}
	return steps, nil
}

// insert writes some tables in one statement. After an earlier step, its triggers may have made some of the rows.
func (r *Restore) insert(ctx context.Context, tables []*tableReturn, afterTriggers bool) error {
	var inserts []string
	for _, t := range tables {
		insert := fmt.Sprintf("INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE SELECT %[2]s FROM %s AS r", pg.Table(t.target.Name), pg.Names("", t.written()), t.ready())
		if afterTriggers {
			rest, err := t.adoptTriggersRows(ctx)
			if err != nil {
				return err
			}
			insert += rest
		}
		inserts = append(inserts, insert)
	}
	statement := inserts[0]
	if len(inserts) > 1 {
		var counts []string
		for i := range inserts {
			inserts[i], counts = fmt.Sprintf("i%d AS (%s RETURNING 1)", i, inserts[i]), append(counts, fmt.Sprintf("SELECT count(*) FROM i%d", i))
		}
		statement = "WITH " + strings.Join(inserts, ", ") + " " + strings.Join(counts, " UNION ALL ")
	}
	_, err := r.tx.Exec(ctx, statement)
	return err
}

// writtenNow is the condition for rows, under the alias t, that this transaction wrote.
const writtenNow = "t.xmin = xid(pg_current_xact_id())"

// adoptTriggersRows deals with the rows that another table's insert trigger has just put in this one. One with the key
// of a restored row takes that row's values. It returns the WHERE clause for the rows that are still to be inserted.
func (t *tableReturn) adoptTriggersRows(ctx context.Context) (string, error) {
	var written bool
	err := t.tx.QueryRow(ctx, `SELECT sum(pg_stat_get_xact_tuples_inserted(oid)) > 0 OR NOT current_setting('track_counts')::boolean FROM pg_class
		WHERE oid = $1 OR oid IN (SELECT relid FROM pg_partition_tree($1))`, t.target.OID).Scan(&written)
	if err != nil || !written {
		return "", err
	}
	if !t.keyed() {
		_, err := t.skipPresent(ctx, writtenNow)
		return "", err
	}
	made := t.sameKey() + " AND " + writtenNow
	if err := t.tx.QueryRow(ctx, fmt.Sprintf("SELECT EXISTS (SELECT FROM %s AS r JOIN %s AS t ON %s)", t.ready(), t.target.From(), made)).Scan(&written); err != nil || !written {
		return "", err
	}
	values := slices.DeleteFunc(t.written(), func(c model.Column) bool { return slices.Contains(t.target.Shape.Key, c.Name) })
	if len(values) > 0 {
		_, err = t.tx.Exec(ctx, fmt.Sprintf("UPDATE %s AS t SET (%s) = ROW(%s) FROM %s AS r WHERE %s",
			t.target.From(), pg.Names("", values), pg.Names("r.", values), t.ready(), made))
	}
	return fmt.Sprintf(" WHERE NOT EXISTS (SELECT FROM %s AS t WHERE %s)", t.target.From(), made), err
}

// skipPresent takes from ready each row of which the target has an identical copy that meets a condition, and counts them.
func (t *tableReturn) skipPresent(ctx context.Context, where string) (int64, error) {
	tag, err := t.tx.Exec(ctx, fmt.Sprintf(`
		DELETE FROM %[1]s WHERE ctid = ANY(ARRAY(
			SELECT place FROM (SELECT place, digest, row_number() OVER (PARTITION BY digest) AS copy
			                   FROM (SELECT r.ctid AS place, %[2]s AS digest FROM %[1]s AS r) AS digests) AS meant
			JOIN (SELECT %[3]s AS digest, count(*) AS copies FROM %[4]s AS t WHERE %[5]s GROUP BY 1) AS present USING (digest)
			WHERE copy <= copies))`,
		t.ready(), rowset.Source.Digest("r.", t.written()), rowset.Source.Digest("t.", t.written()), t.target.From(), where))
	return tag.RowsAffected(), err
}

// keyed reports whether the rows can be found in the target by its key.
func (t *tableReturn) keyed() bool {
	return !t.target.Shape.Keyless() && !slices.ContainsFunc(t.target.Shape.Key, func(name string) bool {
		_, found := t.archived(name)
		return !found
	})
}

func (t *tableReturn) sameKey() string {
	return rowset.Source.SameKey("t.", "r.", t.target.Shape.KeyColumns())
}

func (t *tableReturn) checkKeysFree(ctx context.Context) error {
	if !t.keyed() {
		return nil
	}
	var (
		taken   int64
		example string
	)
	key := t.target.Shape.KeyColumns()
	err := t.tx.QueryRow(ctx, fmt.Sprintf("SELECT count(*), coalesce(min(concat_ws(', ', %s)), '') FROM %s AS r JOIN %s AS t ON %s",
		pg.Names("r.", key), t.ready(), t.target.From(), t.sameKey())).Scan(&taken, &example)
	if err != nil || taken == 0 {
		return err
	}
	return fmt.Errorf("%s already has the keys of %d of these rows, such as (%s)=(%s): narrow --where, or restore them --into another table",
		t.target.Name, taken, strings.Join(t.target.Shape.Key, ", "), example)
}

func (t *tableReturn) written() []model.Column {
	return slices.DeleteFunc(slices.Clone(t.columns), func(c model.Column) bool { return c.Generated })
}

// compare reads back what the source stored, which a trigger may have altered or diverted.
func (t *tableReturn) compare(ctx context.Context) error {
	meant, stored := rowset.Source.Digest("r.", t.written()), rowset.Source.Digest("t.", t.written())
	missing := fmt.Sprintf("SELECT %s FROM %s AS r EXCEPT ALL SELECT %s FROM %s AS t WHERE %s", meant, t.ready(), stored, t.target.From(), writtenNow)
	if t.keyed() {
		// Both rows have the target's types, so their stored bytes can be compared, which is faster than a digest.
		missing = fmt.Sprintf("SELECT FROM %s AS r WHERE NOT EXISTS (SELECT FROM %s AS t WHERE %s AND (record_image_eq(ROW(%s), ROW(%s)) OR %s = %s))",
			t.ready(), t.target.From(), t.sameKey(), pg.Names("r.", t.written()), pg.Names("t.", t.written()), meant, stored)
	}
	var altered int64
	if err := t.tx.QueryRow(ctx, "SELECT count(*) FROM ("+missing+") AS missing").Scan(&altered); err != nil || altered == 0 {
		return err
	}
	return fmt.Errorf("a trigger or rule on %s altered %d of the rows: disable it for the restore, or use --into", t.target.Name, altered)
}
