package reclaim

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
)

// relation is a table or a partition that holds rows.
type relation struct {
	OID uint32
	// Name is ready for SQL.
	Name    string
	Columns []column
	Owned   bool
	// Triggers names the triggers and rules that an UPDATE fires in an ordinary session, and
	// ReplicaTriggers those that it fires under session_replication_role = replica.
	Triggers, ReplicaTriggers []string
}

type column struct {
	Name string `json:"name"`
	Num  int16  `json:"num"`
	// Type is ready for SQL.
	Type      string `json:"type"`
	Generated bool   `json:"generated"`
	// Writable is false for a generated column, and for an identity that is GENERATED ALWAYS.
	Writable bool `json:"writable"`
	// Input marks a column that something depends on, such as a generated column, an index or a constraint.
	Input bool `json:"input"`
	// Large marks a column whose values may be in TOAST, and print exactly, so that they can be written anew.
	Large bool `json:"large"`
}

// updateTriggers is an expression for the names of the triggers and rules of the pg_class entry c that an UPDATE
// fires, given the letters by which they may be enabled. Those of foreign keys do nothing when no key changes.
func updateTriggers(enabled string) string {
	return fmt.Sprintf(`ARRAY(
		SELECT tgname::text FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal AND tgtype & 16 <> 0 AND strpos('%[1]s', tgenabled::text) > 0
		UNION ALL SELECT tgname::text FROM pg_trigger WHERE tgrelid = c.oid AND tgisinternal AND tgfoid >= 16384 AND tgtype & 16 <> 0 AND strpos('%[1]s', tgenabled::text) > 0
		UNION ALL SELECT rulename::text FROM pg_rewrite WHERE ev_class = c.oid AND ev_type = '2' AND strpos('%[1]s', ev_enabled::text) > 0)`, enabled)
}

func describe(ctx context.Context, db pg.Querier, oid uint32) (relation, error) {
	r := relation{OID: oid}
	err := db.QueryRow(ctx, `
		SELECT format('%s.%I', relnamespace::regnamespace, relname), pg_has_role(relowner, 'USAGE'), `+updateTriggers("OA")+`, `+updateTriggers("RA")+`,
		       (SELECT coalesce(jsonb_agg(jsonb_build_object(
		                   'name', attname, 'num', attnum, 'type', format_type(atttypid, atttypmod), 'generated', attgenerated <> '',
		                   'writable', attgenerated = '' AND attidentity <> 'a',
		                   'input', EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = c.oid AND refobjsubid = attnum),
		                   'large', attlen = -1 AND attstorage IN ('x', 'e') AND atttypid NOT IN ('xml'::regtype, 'xml[]'::regtype)) ORDER BY attnum), '[]')
		        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v')
		FROM pg_class c WHERE oid = $1`, oid).Scan(&r.Name, &r.Owned, &r.Triggers, &r.ReplicaTriggers, &r.Columns)
	if err != nil {
		return r, fmt.Errorf("describe table %d: %w", oid, err)
	}
	return r, nil
}

const rewriteInstead = "or rewrite the table with pg_repack, or with VACUUM FULL, which locks it"

// obstacle says why the relation's rows cannot be moved, or is nil. silences tells whether the role may set session_replication_role.
func (r relation) obstacle(silences bool) *catalog.Problem {
	switch {
	case !r.Owned:
		return catalog.Refuse("reclaim", "ALTER TABLE "+r.Name+" OWNER TO <pgstow's role>;", "only the owner of %s can vacuum it and rebuild its indexes", r.Name)
	case !slices.ContainsFunc(r.Columns, func(c column) bool { return c.Writable }):
		return catalog.Refuse("reclaim", "add a column, "+rewriteInstead, "%s has no column that an UPDATE may set", r.Name)
	case len(r.Triggers) == 0:
		return nil
	case len(r.ReplicaTriggers) > 0:
		return catalog.Refuse("reclaim", "enable it in the ordinary way, "+rewriteInstead,
			"moving the rows of %s would fire the trigger or rule %s, which is enabled ALWAYS or for REPLICA", r.Name, r.ReplicaTriggers[0])
	case !silences:
		return catalog.Refuse("reclaim", "GRANT SET ON PARAMETER session_replication_role TO <pgstow's role>; (from PostgreSQL 15), "+rewriteInstead,
			"moving the rows of %s would fire the trigger or rule %s", r.Name, r.Triggers[0])
	}
	return nil
}

// rewrite is an UPDATE's SET list that changes no value, and the columns to compare afterwards to be sure of that.
type rewrite struct {
	set     string
	compare []string
	// where picks the rows that need it.
	where string
}

func (r relation) generated() (names []string) {
	for _, c := range r.Columns {
		if c.Generated {
			names = append(names, "t."+pg.Ident(c.Name))
		}
	}
	return names
}

// moveRow gives a row a new place, and leaves its large values where they are.
func (r relation) moveRow() rewrite {
	i := slices.IndexFunc(r.Columns, func(c column) bool { return c.Writable && !c.Input })
	if i < 0 {
		i = slices.IndexFunc(r.Columns, func(c column) bool { return c.Writable })
	}
	name := pg.Ident(r.Columns[i].Name)
	return rewrite{set: name + " = t." + name, compare: r.generated(), where: "true"}
}

// moveLargeValues writes a row's large values anew, from their text. Its set is empty if the table can have none.
func (r relation) moveLargeValues() rewrite {
	w := rewrite{compare: r.generated()}
	var sets, sizes []string
	for _, c := range r.Columns {
		name := pg.Ident(c.Name)
		if sizes = append(sizes, "pg_column_size(t."+name+")"); c.Large && c.Writable {
			sets = append(sets, fmt.Sprintf("%s = CASE WHEN num_nulls(t.%[1]s) = 0 THEN concat(t.%[1]s)::%s ELSE t.%[1]s END", name, c.Type))
			w.compare = append(w.compare, "t."+name)
		}
	}
	w.set, w.where = strings.Join(sets, ", "), fmt.Sprintf("(SELECT sum(size) FROM unnest(ARRAY[%s]) AS size) > %d", strings.Join(sizes, ", "), toastFrom*3/4)
	return w
}
