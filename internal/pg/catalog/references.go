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

// Reference is a foreign key. One declared on a partition counts for its whole table.
type Reference struct {
	Name                        string
	Child, Parent               uint32
	ChildName                   model.TableName
	ChildPartitioned            bool
	ChildColumns, ParentColumns []string
	// Target is the partition of Parent that the key names, or zero when it names the whole table.
	Target uint32
	// Indexed tells whether an index of the declaring table leads with one of ChildColumns.
	Indexed               bool
	Readable, RowSecurity bool
	// comparisons hold, for each column, the parent's cast, the key's own operator, and the child's cast.
	comparisons [][3]string
}

// From names the referencing table in a query.
func (r Reference) From() string { return From(r.ChildName, r.ChildPartitioned) }

// On is the join condition between a parent and a child alias, each given with its dot.
// It compares as the foreign key does: by its operator, in the parent's collation.
func (r Reference) On(parent, child string) string {
	var terms []string
	for i, c := range r.comparisons {
		terms = append(terms, parent+pg.Ident(r.ParentColumns[i])+c[0]+" "+c[1]+" "+child+pg.Ident(r.ChildColumns[i])+c[2])
	}
	if r.Target != 0 {
		terms = append(terms, fmt.Sprintf("%stableoid IN (SELECT relid FROM pg_partition_tree(%d))", parent, r.Target))
	}
	return strings.Join(terms, " AND ")
}

const listReferences = `
	SELECT k.conname, child.oid, coalesce(pg_partition_root(k.confrelid)::oid, k.confrelid), n.nspname, child.relname, child.relkind = 'p',
	       CASE WHEN pg_partition_root(k.confrelid) <> k.confrelid THEN k.confrelid ELSE 0 END,
	       EXISTS (SELECT FROM pg_index WHERE indrelid = k.conrelid AND indisvalid AND indkey[0] = ANY(k.conkey)),
	       has_any_column_privilege(child.oid, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE'), row_security_active(child.oid),
	       pairs.*
	FROM pg_constraint k
	JOIN pg_class child ON child.oid = coalesce(pg_partition_root(k.conrelid)::oid, k.conrelid)
	JOIN pg_namespace n ON n.oid = child.relnamespace,
	LATERAL (
		SELECT array_agg(c.attname::text ORDER BY u.n), array_agg(p.attname::text ORDER BY u.n),
		       jsonb_agg(ARRAY[
		           CASE WHEN pt.typtype = 'd' THEN '::' || format_type(pt.typbasetype, -1) ELSE '' END,
		           format('OPERATOR(%s.%s)', o.oprnamespace::regnamespace, o.oprname),
		           CASE WHEN ct.typtype = 'd' THEN '::' || format_type(ct.typbasetype, -1) ELSE '' END ||
		           CASE WHEN p.attcollation NOT IN (0, c.attcollation) THEN ' COLLATE ' || p.attcollation::regcollation ELSE '' END
		       ] ORDER BY u.n)
		FROM unnest(k.conkey, k.confkey, k.conpfeqop) WITH ORDINALITY AS u (child, parent, op, n)
		JOIN pg_attribute c ON c.attrelid = k.conrelid AND c.attnum = u.child JOIN pg_type ct ON ct.oid = c.atttypid
		JOIN pg_attribute p ON p.attrelid = k.confrelid AND p.attnum = u.parent JOIN pg_type pt ON pt.oid = p.atttypid
		JOIN pg_operator o ON o.oid = u.op
	) AS pairs
	WHERE k.contype = 'f' AND k.conparentid = 0 AND coalesce(pg_partition_root(k.confrelid)::oid, k.confrelid) = ANY($1)
	ORDER BY child.oid, k.conname`

// references reads the foreign keys that point at tables. The same key on several partitions is one.
func references(ctx context.Context, db pg.Querier, parents []uint32) ([]Reference, error) {
	rows, _ := db.Query(ctx, listReferences, parents)
	all, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (r Reference, err error) {
		err = row.Scan(&r.Name, &r.Child, &r.Parent, &r.ChildName.Schema, &r.ChildName.Name, &r.ChildPartitioned, &r.Target,
			&r.Indexed, &r.Readable, &r.RowSecurity, &r.ChildColumns, &r.ParentColumns, &r.comparisons)
		return r, err
	})
	if err != nil {
		return nil, fmt.Errorf("read the source's foreign keys: %w", err)
	}
	var distinct []Reference
	for _, r := range all {
		i := slices.IndexFunc(distinct, func(o Reference) bool {
			return o.Child == r.Child && o.Parent == r.Parent && o.On("p.", "c.") == r.On("p.", "c.")
		})
		if i < 0 {
			distinct = append(distinct, r)
		} else if !r.Indexed {
			distinct[i].Indexed = false
		}
	}
	return distinct, nil
}
