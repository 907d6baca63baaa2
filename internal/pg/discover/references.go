package discover

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// modelNames lists what Rails or Django may call one row of a table: build and ci_build for ci_builds, order and shop_order for shop_order.
func modelNames(table string) (names []string) {
	for _, ending := range [][2]string{{"ies", "y"}, {"es", ""}, {"s", ""}, {"people", "person"}, {"", ""}} {
		if stem, ok := strings.CutSuffix(table, ending[0]); ok {
			names = append(names, stem+ending[1])
		}
	}
	return names
}

// pointer is a column, outside any foreign key, whose name ends in _id and whose type suits a table's key.
type pointer struct {
	Schema, Table, Column string
	Bytes                 int64
	// Kind is the column beside it that says which table it points at, if it has one.
	Kind string
	// To is the column that it would point at.
	To string
}

// listPointers finds the columns that could point at a table's key, or at a unique column of the same name.
const listPointers = `
	SELECT DISTINCT ON (1, 2, 3) n.nspname, c.relname, a.attname,
	       (SELECT sum(relpages)::bigint * 8192 FROM pg_class WHERE oid = c.oid OR pg_partition_root(oid) = c.oid AND c.relkind = 'p'),
	       coalesce((SELECT k.attname FROM pg_attribute k WHERE k.attrelid = c.oid AND NOT k.attisdropped
	                 AND k.attname = CASE a.attname WHEN 'object_id' THEN 'content_type_id' ELSE left(a.attname, -3) || '_type' END), ''),
	       target.attname
	FROM pg_index i JOIN pg_attribute target ON target.attrelid = i.indrelid AND target.attnum = i.indkey[0] JOIN pg_type tt ON tt.oid = target.atttypid,
	     pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace JOIN pg_attribute a ON a.attrelid = c.oid JOIN pg_type pt ON pt.oid = a.atttypid
	WHERE i.indrelid = $1::text::regclass AND i.indisunique AND i.indnkeyatts = 1 AND i.indpred IS NULL AND (i.indisprimary OR target.attname = a.attname)
	  AND c.relkind IN ('r', 'p') AND NOT c.relispartition AND c.relpersistence = 'p' AND c.oid >= 16384 AND c.oid <> i.indrelid
	  AND a.attnum > 0 AND a.attname LIKE '%\_id' AND (pt.oid = tt.oid OR pt.typcategory = tt.typcategory AND pt.typcategory IN ('N', 'S'))
	  AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'f' AND a.attnum = ANY(conkey))
	ORDER BY 1, 2, 3, target.attname <> a.attname`

// guessReferences finds the links to a table that Rails and Django would name, but that have no foreign key.
func (s *Suggestion) guessReferences(ctx context.Context, db pg.Querier) error {
	rows, _ := db.Query(ctx, listPointers, pg.Table(s.name()))
	pointers, err := pgx.CollectRows(rows, pgx.RowToStructByPos[pointer])
	if fatal(err) {
		return err
	}
	for _, p := range pointers {
		reference := model.Reference{Table: model.TableName{Schema: p.Schema, Name: p.Table}.String(), Columns: []string{p.Column}}
		if !slices.Equal(s.Key, []string{p.To}) {
			reference.ToColumns = []string{p.To}
		}
		if p.Kind != "" {
			if reference.Where, err = s.kindCondition(ctx, db, p); fatal(err) {
				return err
			}
		}
		if reference.Where != "" || s.namedBy(p) {
			s.References = append(s.References, reference)
		}
	}
	return nil
}

// namedBy reports whether a column is named for the table: build_id for builds, and also
// for ci_builds or shop_build if the column's own table has the same prefix.
func (s *Suggestion) namedBy(p pointer) bool {
	names := modelNames(s.Name)
	if prefix, rest, found := strings.Cut(s.Name, "_"); found && strings.HasPrefix(p.Table, prefix+"_") {
		names = append(names, modelNames(rest)...)
	}
	return slices.Contains(names, strings.TrimSuffix(p.Column, "_id"))
}

// kindCondition picks the rows of a polymorphic link that point at the table. It is empty if a sample has none.
func (s *Suggestion) kindCondition(ctx context.Context, db pg.Querier, p pointer) (string, error) {
	from, kind := sampled(model.TableName{Schema: p.Schema, Name: p.Table}, p.Bytes), pg.Ident(p.Kind)
	// Rails stores the name of the class, such as Ci::Build.
	names := pg.Each(modelNames(s.Name), func(name string) string { return strings.ReplaceAll(name, "_", "") })
	query := fmt.Sprintf(`SELECT coalesce(min(quote_literal(%s)), '') FROM %s WHERE lower(replace(%[1]s::text, '::', '')) = ANY($1)`, kind, from)
	if p.Kind == "content_type_id" {
		names = []string{s.Name}
		query = fmt.Sprintf(`SELECT coalesce(min(id)::text, '') FROM %s WHERE app_label || '_' || model = ANY($1) AND id IN (SELECT %s FROM %s)`,
			pg.Ident(p.Schema, "django_content_type"), kind, from)
	}
	var value string
	if err := db.QueryRow(ctx, query, names).Scan(&value); err != nil || value == "" {
		return "", err
	}
	return model.Spell(p.Kind) + " = " + value, nil
}
