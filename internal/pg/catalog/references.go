package catalog

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Reference is a foreign key, or a link that a policy declares. One on a partition counts for its whole table.
type Reference struct {
	Name                        string
	Child, Parent               uint32
	ChildName                   model.TableName
	ChildPartitioned            bool
	ChildColumns, ParentColumns []string
	// Target is the partition of Parent that the key names, or zero when it names the whole table.
	Target uint32
	// Indexed tells whether an index of the declaring table leads with one of ChildColumns.
	Indexed                         bool
	Readable, Writable, RowSecurity bool
	// Comparisons say how each pair of columns is compared.
	Comparisons []Comparison
	// OnDelete is pg_constraint.confdeltype. It is empty for a declared link.
	OnDelete string
	// Where limits a declared link to the child rows that meet it.
	Where string
	// Cleared are the columns that SET NULL or SET DEFAULT changes, and ClearedTo the SQL for their new values.
	Cleared, ClearedTo []string
	// Declaring lists the tables or partitions that have the foreign key.
	Declaring []uint32
	// ChildTable is set for a key under unlink.
	ChildTable *Table
}

// Comparison is how PostgreSQL finds the rows that reference a row which is deleted. All of it is ready for SQL.
type Comparison struct {
	// ParentType and ChildType are what each side is cast to.
	ParentType string `json:"parent_type"`
	ChildType  string `json:"child_type"`
	Operator   string `json:"operator"`
	// Collation is empty when the two columns have the same.
	Collation string `json:"collation"`
	// Deterministic is false when the collation that decides can find different strings equal.
	Deterministic bool `json:"deterministic"`
}

// Clears reports whether the key is ON DELETE SET NULL or SET DEFAULT, so that its rows are meant to outlive their parent.
func (r Reference) Clears() bool { return r.OnDelete == "n" || r.OnDelete == "d" }

// KeyName names the key as an entry of children or unlink does.
func (r Reference) KeyName() model.KeyName {
	return model.KeyName{Table: r.ChildName, Columns: r.ChildColumns}
}

// From names the referencing rows in a query, which must give them an alias.
func (r Reference) From() string {
	from := From(r.ChildName, r.ChildPartitioned)
	if r.Where == "" {
		return from
	}
	return fmt.Sprintf("(SELECT tableoid, ctid, * FROM %s WHERE %s)", from, pg.Enclose(r.Where))
}

// AndWhere ends a condition on the child table, which must have no alias, with a declared link's own.
func (r Reference) AndWhere() string {
	if r.Where == "" {
		return ""
	}
	return " AND " + pg.Enclose(r.Where)
}

// On is the join condition between a parent and a child alias, each given with its dot.
func (r Reference) On(parent, child string) string {
	var terms []string
	for i, c := range r.Comparisons {
		term := fmt.Sprintf("%s%s::%s %s %s%s::%s",
			parent, pg.Ident(r.ParentColumns[i]), c.ParentType, c.Operator, child, pg.Ident(r.ChildColumns[i]), c.ChildType)
		if c.Collation != "" {
			term += " COLLATE " + c.Collation
		}
		terms = append(terms, term)
	}
	if r.Target != 0 {
		terms = append(terms, fmt.Sprintf("%stableoid IN (SELECT relid FROM pg_partition_tree(%d))", parent, r.Target))
	}
	return strings.Join(terms, " AND ")
}

// listReferences follows PostgreSQL's own ON DELETE triggers. Each side is cast to the operator's input type, or to its
// base type where that is polymorphic. The child's collation decides, unless the parent's is not deterministic.
const listReferences = `
	WITH RECURSIVE base (oid, base) AS (
		SELECT oid, typbasetype FROM pg_type WHERE typtype = 'd'
		UNION ALL
		SELECT base.oid, t.typbasetype FROM base JOIN pg_type t ON t.oid = base.base WHERE t.typtype = 'd'
	), domains AS (SELECT base.* FROM base JOIN pg_type t ON t.oid = base.base WHERE t.typtype <> 'd')
	SELECT k.conname, child.oid, coalesce(pg_partition_root(k.confrelid)::oid, k.confrelid), n.nspname, child.relname, child.relkind = 'p',
	       CASE WHEN pg_partition_root(k.confrelid) <> k.confrelid THEN k.confrelid ELSE 0 END,
	       EXISTS (SELECT FROM pg_index WHERE indrelid = k.conrelid AND indisvalid AND indkey[0] = ANY(k.conkey)),
	       has_any_column_privilege(child.oid, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE'),
	       has_any_column_privilege(child.oid, 'UPDATE'), row_security_active(child.oid), k.confdeltype::text, ARRAY[k.conrelid], pairs.*
	FROM pg_constraint k
	JOIN pg_class child ON child.oid = coalesce(pg_partition_root(k.conrelid)::oid, k.conrelid)
	JOIN pg_namespace n ON n.oid = child.relnamespace,
	LATERAL (
		SELECT array_agg(c.attname::text ORDER BY u.n), array_agg(p.attname::text ORDER BY u.n),
		       jsonb_agg(jsonb_build_object(
		           'parent_type', format_type(CASE WHEN lt.typtype = 'p' THEN coalesce(pd.base, p.atttypid) ELSE o.oprleft END, -1),
		           'child_type', format_type(CASE WHEN rt.typtype = 'p' THEN coalesce(cd.base, c.atttypid) ELSE o.oprright END, -1),
		           'operator', format('OPERATOR(%s.%s)', o.oprnamespace::regnamespace, o.oprname),
		           'collation', CASE WHEN p.attcollation NOT IN (0, c.attcollation) THEN deciding.oid::regcollation::text END,
		           'deterministic', deciding.collisdeterministic IS NOT FALSE
		       ) ORDER BY u.n),
		       array_agg(c.attname::text ORDER BY u.n) FILTER (WHERE cleared),
		       array_agg(coalesce(CASE k.confdeltype WHEN 'd' THEN coalesce(
		           (SELECT pg_get_expr(adbin, 0) FROM pg_attrdef WHERE adrelid = c.attrelid AND adnum = c.attnum AND c.attgenerated = ''),
		           (SELECT typdefault FROM pg_type WHERE oid = c.atttypid)) END, 'NULL') ORDER BY u.n) FILTER (WHERE cleared)
		FROM unnest(k.conkey, k.confkey, k.conpfeqop) WITH ORDINALITY AS u (child, parent, op, n)
		JOIN pg_attribute c ON c.attrelid = k.conrelid AND c.attnum = u.child LEFT JOIN domains cd ON cd.oid = c.atttypid
		JOIN pg_attribute p ON p.attrelid = k.confrelid AND p.attnum = u.parent LEFT JOIN domains pd ON pd.oid = p.atttypid
		JOIN pg_operator o ON o.oid = u.op JOIN pg_type lt ON lt.oid = o.oprleft JOIN pg_type rt ON rt.oid = o.oprright
		LEFT JOIN pg_collation deciding ON deciding.oid = coalesce(
			(SELECT oid FROM pg_collation WHERE oid = p.attcollation AND NOT collisdeterministic), nullif(c.attcollation, 0), p.attcollation),
		LATERAL (SELECT k.confdeltype IN ('n', 'd') AND
			coalesce(nullif(to_jsonb(k) -> 'confdelsetcols', 'null') @> to_jsonb(u.child), true)) AS action (cleared)
	) AS pairs
	WHERE k.contype = 'f' AND k.conparentid = 0 AND coalesce(pg_partition_root(k.confrelid)::oid, k.confrelid) = ANY($1)
	ORDER BY child.oid, k.conname`

// references reads the foreign keys that point at tables. The same key on several partitions is one.
func references(ctx context.Context, db pg.Querier, parents []uint32) ([]Reference, error) {
	rows, _ := db.Query(ctx, listReferences, parents)
	all, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (r Reference, err error) {
		err = row.Scan(&r.Name, &r.Child, &r.Parent, &r.ChildName.Schema, &r.ChildName.Name, &r.ChildPartitioned, &r.Target, &r.Indexed,
			&r.Readable, &r.Writable, &r.RowSecurity, &r.OnDelete, &r.Declaring, &r.ChildColumns, &r.ParentColumns, &r.Comparisons, &r.Cleared, &r.ClearedTo)
		return r, err
	})
	if err != nil {
		return nil, fmt.Errorf("read the source's foreign keys: %w", err)
	}
	var distinct []Reference
	for _, r := range all {
		i := slices.IndexFunc(distinct, r.same)
		if i < 0 {
			distinct = append(distinct, r)
			continue
		}
		distinct[i].Indexed = distinct[i].Indexed && r.Indexed
		distinct[i].Declaring = append(distinct[i].Declaring, r.Declaring...)
	}
	return distinct, nil
}

func (r Reference) same(o Reference) bool {
	return o.Child == r.Child && o.Parent == r.Parent && o.On("p.", "c.") == r.On("p.", "c.") &&
		slices.Equal(o.Cleared, r.Cleared) && slices.Equal(o.ClearedTo, r.ClearedTo)
}
