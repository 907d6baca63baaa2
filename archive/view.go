package archive

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/pg"
)

func (t Table) viewSQL() string {
	return fmt.Sprintf(`
		CREATE OR REPLACE VIEW %s AS
		SELECT 'live'::text AS _stow_state, NULL::timestamptz AS _stow_archived_at, %s FROM %s
		UNION ALL
		SELECT _stow_state, _stow_archived_at, %[2]s FROM %[4]s WHERE NOT _stow_hidden`,
		t.View(), pg.Names("", t.Shape.Columns), t.Live(), t.Cold())
}

// describeViews lists a view and every view built on it, lowest first, each with the statements
// that drop it, make it again, and give it back its owner, comments and grants.
const describeViews = `
	WITH RECURSIVE above (oid, depth) AS (
		SELECT $1::text::regclass::oid, 0
		UNION
		SELECT r.ev_class, depth + 1 FROM above
		JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = above.oid AND d.classid = 'pg_rewrite'::regclass
		JOIN pg_rewrite r ON r.oid = d.objid AND r.ev_class <> above.oid
		WHERE depth < 100
	)
	SELECT c.relkind = 'v' AND NOT c.relhastriggers AND (SELECT count(*) FROM pg_rewrite WHERE ev_class = c.oid) = 1,
	       format('DROP VIEW %s', name),
	       format('CREATE VIEW %s %s AS %s', name, 'WITH (' || array_to_string(c.reloptions, ', ') || ')', pg_get_viewdef(c.oid)),
	       ARRAY[format('ALTER VIEW %s OWNER TO %s', name, c.relowner::regrole),
	             format('COMMENT ON VIEW %s IS %L', name, obj_description(c.oid, 'pg_class'))]
	       || ARRAY(SELECT format('COMMENT ON COLUMN %s.%I IS %L', name, attname, col_description(c.oid, attnum))
	                FROM pg_attribute WHERE attrelid = c.oid AND col_description(c.oid, attnum) IS NOT NULL)
	       || ARRAY(SELECT format('GRANT %s %s ON %s TO %s %s', g.privilege_type, '(' || quote_ident(acl.attname) || ')', name,
	                              CASE g.grantee WHEN 0 THEN 'PUBLIC' ELSE g.grantee::regrole::text END,
	                              CASE WHEN g.is_grantable THEN 'WITH GRANT OPTION' END)
	                FROM (SELECT NULL::name, c.relacl UNION ALL SELECT attname, attacl FROM pg_attribute WHERE attrelid = c.oid) AS acl (attname, items),
	                     aclexplode(acl.items) AS g)
	FROM (SELECT oid, max(depth) AS depth FROM above GROUP BY 1) AS v JOIN pg_class c USING (oid),
	     format('%s.%I', c.relnamespace::regnamespace, c.relname) AS name
	ORDER BY v.depth`

// withoutView runs statements that PostgreSQL refuses while the view exists, then puts back the view,
// users' views over it, and the grants on all of them. It fails if any of that cannot be done.
func (tx *Tx) withoutView(ctx context.Context, t Table, statements ...string) error {
	var (
		plain           bool
		drop, create    string
		attributes      []string
		drops, rebuilds []string
	)
	rows, _ := tx.Query(ctx, describeViews, t.View())
	_, err := pgx.ForEachRow(rows, []any{&plain, &drop, &create, &attributes}, func() error {
		if !plain {
			return errDeclined
		}
		if drops == nil {
			create = t.viewSQL()
		}
		drops, rebuilds = append(drops, drop), append(append(rebuilds, create), attributes...)
		return nil
	})
	if err != nil {
		return err
	}
	slices.Reverse(drops)
	return tx.run(ctx, slices.Concat(drops, statements, rebuilds)...)
}
