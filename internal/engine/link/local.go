package link

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// localTable is one of the application's tables, as the source's catalog has it now.
type localTable struct {
	Schema, Name         string
	RowSecurity          bool
	Columns              []column
	Grants, SchemaGrants []grant
}

func (t localTable) name() model.TableName { return model.TableName{Schema: t.Schema, Name: t.Name} }

// column is a column of a local or of a foreign table.
type column struct {
	Num  int16
	Name string
	// Type and Collate, which is a clause or empty, are ready for SQL.
	Type, Collate string
	// Remote is its name in the archive's view, and Before lists those of the columns that it has replaced there.
	Remote string
	Before []string
	// Order is its collation, if it has one.
	Order *collation
	// Fill is the default that rows older than the column were given, while the catalog remembers it.
	Fill   *string
	stored model.Column
}

// grant lets a role, which is ready for SQL, read a table or one of its columns, or use a schema.
type grant struct{ Role, Column string }

// These are JSON arrays of grants: on the pg_class entry c, and on the pg_namespace entry n. They leave out pgstow's own role.
const (
	grantee     = `CASE g.grantee WHEN 0 THEN 'PUBLIC' ELSE g.grantee::regrole::text END`
	notOurs     = `g.grantee <> (SELECT oid FROM pg_roles WHERE rolname = current_user)`
	tableGrants = `(
		SELECT coalesce(jsonb_agg(DISTINCT jsonb_build_object('role', ` + grantee + `, 'column', acl.name)), '[]')
		FROM (SELECT '', coalesce(c.relacl, acldefault('r', c.relowner))
		      UNION ALL SELECT attname::text, attacl FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped) AS acl (name, items),
		     aclexplode(acl.items) AS g
		WHERE g.privilege_type = 'SELECT' AND ` + notOurs + `)`
	schemaGrants = `(
		SELECT coalesce(jsonb_agg(DISTINCT jsonb_build_object('role', ` + grantee + `)), '[]')
		FROM aclexplode(coalesce(n.nspacl, acldefault('n', n.nspowner))) AS g WHERE g.privilege_type = 'USAGE' AND ` + notOurs + `)`
)

// collateClause is for the pg_attribute entry a, whose type is the pg_type entry t.
const collateClause = `CASE WHEN a.attcollation NOT IN (0, t.typcollation) AND t.typcollation <> 0 THEN ' COLLATE ' || a.attcollation::regcollation::text ELSE '' END`

// describeLocal gives a domain's column its base type, since postgres_fdw sends no filter on a domain and old rows may
// break its constraints. A column whose type is a table's row becomes text, or it would block changes to that table.
const describeLocal = `
	WITH RECURSIVE base (num, oid, modifier) AS (
		SELECT attnum, atttypid, atttypmod FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped
		UNION ALL
		SELECT num, typbasetype, typtypmod FROM base JOIN pg_type USING (oid) WHERE typtype = 'd'
	)
	SELECT n.nspname, c.relname, c.relrowsecurity,
	       (SELECT coalesce(jsonb_agg(jsonb_build_object(
	                   'num', a.attnum, 'name', a.attname,
	                   'type', CASE WHEN EXISTS (SELECT FROM pg_class WHERE reltype IN (t.oid, t.typelem) AND reltype <> 0 AND relkind <> 'c') THEN 'text'
	                                ELSE format_type(t.oid, base.modifier) END,
	                   'collate', ` + collateClause + `,
	                   'order', (SELECT ` + collationOf + ` FROM pg_collation k WHERE k.oid = a.attcollation),
	                   'fill', (SELECT (m.attmissingval::text::text[])[1] FROM pg_attribute m
	                            WHERE m.attrelid IN (SELECT c.oid UNION ALL SELECT inhrelid FROM pg_inherits WHERE inhparent = c.oid)
	                              AND m.attname = a.attname AND m.atthasmissing LIMIT 1)
	               ) ORDER BY a.attnum), '[]')
	        FROM base JOIN pg_type t USING (oid) JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = base.num WHERE t.typtype <> 'd'),
	       ` + tableGrants + `, ` + schemaGrants + `
	FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = $1`

func readLocal(ctx context.Context, db pg.Querier, oid uint32) (t localTable, found bool, err error) {
	err = db.QueryRow(ctx, describeLocal, oid).Scan(&t.Schema, &t.Name, &t.RowSecurity, &t.Columns, &t.Grants, &t.SchemaGrants)
	if errors.Is(err, pgx.ErrNoRows) {
		return t, false, nil
	}
	return t, err == nil, err
}

func remoteName(id int) string { return fmt.Sprint("c", id) }

// columns lists the local table's columns, but for any that the mirror has yet to add.
func (w wanted) columns() []column {
	var columns []column
	stored := w.mirror.Shape.Columns
	for _, c := range w.local.Columns {
		at := slices.IndexFunc(stored, func(s model.Column) bool { return s.Num == c.Num && !s.Retired })
		if at < 0 {
			continue
		}
		c.stored, c.Remote = stored[at], remoteName(stored[at].ID)
		for id := c.stored.Replaces; id != 0; id = stored[id-1].Replaces {
			c.Before = append(c.Before, remoteName(id))
		}
		columns = append(columns, c)
	}
	return columns
}

// grants lists those of the local table that the foreign one can have.
func (w wanted) grants(columns []column) []grant {
	return slices.DeleteFunc(slices.Clone(w.local.Grants), func(g grant) bool {
		return g.Column != "" && !slices.ContainsFunc(columns, func(c column) bool { return c.Name == g.Column })
	})
}

// regrant gives the statements that turn one list of grants into another. Revoking on a table also revokes on its
// columns, so after any revocation every grant is made again.
func regrant(privilege, object string, have, want []grant) []string {
	spell := func(g grant) string {
		if g.Column == "" {
			return privilege + " ON " + object
		}
		return privilege + " (" + pg.Ident(g.Column) + ") ON " + object
	}
	var statements []string
	for _, g := range have {
		if !slices.Contains(want, g) {
			statements = append(statements, "REVOKE "+spell(g)+" FROM "+g.Role+" CASCADE")
		}
	}
	revoked := len(statements) > 0
	for _, g := range want {
		if revoked || !slices.Contains(have, g) {
			statements = append(statements, "GRANT "+spell(g)+" TO "+g.Role)
		}
	}
	return statements
}
