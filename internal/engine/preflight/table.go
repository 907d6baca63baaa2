package preflight

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
)

// checkTable reports what concerns one table of a family, whatever else is wrong with it.
func (c *check) checkTable(ctx context.Context, p model.Policy, t *catalog.Table) error {
	problems := t.Problems()
	for _, problem := range problems {
		c.refuse(problem)
	}
	if len(t.Inheritors) > 0 {
		c.add(model.Warning, "inheritance", "give each a policy of its own",
			"the rows of the tables that inherit from %s are neither mirrored nor removed: %s", t.Name, strings.Join(t.Inheritors, ", "))
	}
	if t.Partitioned() && t.Shape.Keyless() {
		c.add(model.Warning, "keyless_partitions",
			"add a primary key; or run ALTER TABLE <partition> REPLICA IDENTITY FULL in the transaction that creates each partition",
			"%s has no key, and a new partition does not inherit its replica identity: UPDATE and DELETE on that partition fail "+
				"until it has one, or until pgstow notices and stops mirroring the table", t.Name)
	}
	if err := c.checkSubscriptions(ctx, p, t); err != nil {
		return err
	}
	if err := c.checkViewName(ctx, t); err != nil || len(problems) > 0 {
		return err
	}
	if readable, err := c.checkGrants(ctx, p, t); err != nil || !readable {
		return err
	}
	return c.checkRowWidth(ctx, t)
}

func (c *check) checkSubscriptions(ctx context.Context, p model.Policy, t *catalog.Table) error {
	if !p.Removes() {
		return nil
	}
	var relations []uint32
	for _, r := range t.Relations() {
		relations = append(relations, r.OID)
	}
	rows, _ := c.source.Pool.Query(ctx, `
		SELECT DISTINCT subname::text FROM pg_subscription s JOIN pg_subscription_rel ON srsubid = s.oid WHERE srrelid = ANY($1) ORDER BY 1`, relations)
	names, err := pgx.CollectRows(rows, pgx.RowTo[string])
	for _, name := range names {
		c.add(model.Warning, "subscriber", "put the policy on the publisher's table, or make sure that the publisher never changes rows once they are due",
			"%s is filled by the subscription %s, which silently skips an update or delete of a row that pgstow has removed, so the archive would keep a stale copy",
			t.Name, model.Spell(name))
	}
	return err
}

// checkGrants finds what even an owner can lack, and reports whether the table can be read.
func (c *check) checkGrants(ctx context.Context, p model.Policy, t *catalog.Table) (readable bool, err error) {
	var (
		role                   string
		usage, reads, removing bool
	)
	err = c.source.Pool.QueryRow(ctx, `
		SELECT current_user, has_schema_privilege(relnamespace, 'USAGE'), has_table_privilege(oid, 'SELECT'),
		       has_table_privilege(oid, 'DELETE') AND has_any_column_privilege(oid, 'UPDATE')
		FROM pg_class WHERE oid = $1`, t.OID).Scan(&role, &usage, &reads, &removing)
	if err != nil {
		return false, err
	}
	if !usage {
		c.add(model.Error, "privileges", "GRANT USAGE ON SCHEMA "+pg.Ident(t.Name.Schema)+" TO "+pg.Ident(role)+";",
			"role %s cannot use the schema of %s", role, t.Name)
	}
	if !reads || p.Removes() && !removing {
		c.add(model.Error, "privileges", "GRANT SELECT, UPDATE, DELETE ON "+pg.Table(t.Name)+" TO "+pg.Ident(role)+";",
			"role %s cannot read, lock and delete the rows of %s", role, t.Name)
	}
	return usage && reads, nil
}

// checkViewName makes sure that the archive can make the view of a table that is new to it.
func (c *check) checkViewName(ctx context.Context, t *catalog.Table) error {
	view := archive.ViewName(c.spec.Source.Name, t.Name)
	if c.archive == nil || slices.ContainsFunc(c.tables, func(known archive.Table) bool { return known.ViewName == view }) {
		return nil
	}
	var taken, barred bool
	err := c.archive.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE nspname = $1 AND relname = $2),
		       EXISTS (SELECT FROM pg_namespace WHERE nspname = $1 AND NOT has_schema_privilege(oid, 'CREATE'))`, view.Schema, view.Name).Scan(&taken, &barred)
	if taken {
		c.add(model.Error, "view_name", "rename "+pg.Table(view)+" in the archive, or give the source another name",
			"the archive already has a relation %s, and the view of %s needs that name", view, t.Name)
	} else if barred {
		c.add(model.Error, "privileges", "GRANT USAGE, CREATE ON SCHEMA "+pg.Ident(view.Schema)+" TO <pgstow's role>; in the archive",
			"pgstow's role cannot create the view %s in the archive", view)
	}
	return err
}

const (
	// rowRoom is what a page of 8 kB leaves for a row's values, beside its header and the archive's own columns.
	rowRoom = 7900
	// A value of up to inlineBytes always stays in its row; a longer one can move out, and leaves pointerBytes.
	inlineBytes, pointerBytes = 24, 18
)

// checkRowWidth looks for rows that fit a page on the source and would not in the archive, where an enum's 4 bytes become its label.
func (c *check) checkRowWidth(ctx context.Context, t *catalog.Table) error {
	widest, asText := 0, 0
	for _, column := range t.Shape.Columns {
		if widest += widestValue(column); column.AsText {
			asText++
		}
	}
	if asText == 0 || widest <= rowRoom {
		return nil
	}
	sizes := pg.Join(t.Shape.Columns, func(column model.Column) string {
		if column.AsText && column.Type == "text" {
			return "octet_length(" + rowset.Source.Value("", column) + ") + 1"
		}
		return "pg_column_size(" + pg.Ident(column.Name) + ")"
	})
	var found int64
	err := c.source.Pool.QueryRow(ctx, fmt.Sprintf(`
		SELECT coalesce(max((SELECT sum(CASE WHEN size > %d THEN %d ELSE size END) FROM unnest(sizes) AS size)), 0)
		FROM (SELECT ARRAY[%s] AS sizes FROM %s LIMIT 2000) AS sample`, inlineBytes, pointerBytes, sizes, t.From())).Scan(&found)
	if err != nil {
		return err
	}
	severity, verb := model.Warning, "could take up to"
	if found > rowRoom {
		severity, verb, widest = model.Error, "takes", int(found)
	}
	c.add(severity, "row_width", "move some of the columns to another table, or shorten the enums' labels",
		"%s has %d columns of enums or other custom types, which the archive stores as text: a row %s %d bytes there, and only about %d fit",
		t.Name, asText, verb, widest, rowRoom)
	return nil
}

// widestValue estimates the most that a column's value takes of its row in the archive.
func widestValue(column model.Column) int {
	switch {
	case !column.AsText:
		return 8
	case len(column.Parts) == 0 || column.Type != "text":
		return inlineBytes
	}
	longest := slices.MaxFunc(schemadiff.Labels(column), func(a, b string) int { return len(a) - len(b) })
	return min(len(longest)+1, inlineBytes)
}
