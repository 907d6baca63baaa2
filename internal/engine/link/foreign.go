package link

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// foreignTable is one of the link's tables, as it is now. The zero value stands for none.
type foreignTable struct {
	Schema, Name string
	// View is the archive's view that it reads.
	View    string
	Columns []column
	Grants  []grant
}

func (t foreignTable) name() model.TableName { return model.TableName{Schema: t.Schema, Name: t.Name} }

const describeForeign = `
	SELECT n.nspname, c.relname, o.option_value,
	       (SELECT coalesce(jsonb_agg(jsonb_build_object(
	                   'name', a.attname, 'type', format_type(t.oid, a.atttypmod), 'collate', ` + collateClause + `,
	                   'remote', (SELECT option_value FROM pg_options_to_table(a.attfdwoptions) WHERE option_name = 'column_name')
	               ) ORDER BY a.attnum), '[]')
	        FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped),
	       ` + tableGrants + `
	FROM pg_foreign_table f JOIN pg_foreign_server s ON s.oid = f.ftserver
	JOIN pg_class c ON c.oid = f.ftrelid JOIN pg_namespace n ON n.oid = c.relnamespace, pg_options_to_table(f.ftoptions) o
	WHERE s.srvname = $1 AND o.option_name = 'table_name' ORDER BY c.oid`

func (f *follower) foreignTables(ctx context.Context) ([]foreignTable, error) {
	rows, _ := f.conn.Query(ctx, describeForeign, f.server())
	tables, err := pgx.CollectRows(rows, pgx.RowToStructByPos[foreignTable])
	if err != nil {
		return nil, fmt.Errorf("list the foreign tables: %w", err)
	}
	return tables, nil
}

func (c column) definition() string {
	return fmt.Sprintf("%s %s OPTIONS (column_name %s)%s", pg.Ident(c.Name), c.Type, pg.Literal(c.Remote), c.Collate)
}

// revokeDefaults takes back what ALTER DEFAULT PRIVILEGES gave on a new table, whose name is a literal.
const revokeDefaults = `
DECLARE
  holder text;
BEGIN
  FOR holder IN SELECT DISTINCT ` + grantee + ` FROM pg_class c, aclexplode(c.relacl) g
                WHERE c.oid = %[1]s::regclass AND g.grantee <> c.relowner LOOP
    EXECUTE format('REVOKE ALL ON %%s FROM %%s', %[1]s, holder);
  END LOOP;
END`

func (f *follower) createTable(name model.TableName, mirror archive.Table, columns []column) []string {
	return []string{
		fmt.Sprintf("CREATE FOREIGN TABLE %s (%s\n) SERVER %s OPTIONS (schema_name '%s', table_name '%s')",
			pg.Table(name), pg.Join(columns, func(c column) string { return "\n  " + c.definition() }), pg.Ident(f.server()), viewSchema, viewName(mirror)),
		"DO " + pg.Literal(fmt.Sprintf(revokeDefaults, pg.Literal(pg.Table(name)))),
	}
}

// become gives the statements that alter the table into the one wanted, which keeps the application's views over it.
// If its columns are in another order, or it does not exist, it gives false and those that drop it.
func (t foreignTable) become(name model.TableName, columns []column) (statements []string, inPlace bool) {
	if t.Name == "" {
		return nil, false
	}
	table := pg.Table(t.name())
	alter := func(format string, args ...any) string {
		return "ALTER FOREIGN TABLE " + table + " " + fmt.Sprintf(format, args...)
	}
	var drops, away, changes []string
	kept := 0
	for _, old := range t.Columns {
		at := slices.IndexFunc(columns, func(c column) bool { return c.Remote == old.Remote || slices.Contains(c.Before, old.Remote) })
		if at < 0 {
			drops = append(drops, alter("DROP %s", pg.Ident(old.Name)))
			continue
		}
		if at != kept {
			return []string{"DROP FOREIGN TABLE " + table}, false
		}
		kept++
		c := columns[at]
		if c.Name != old.Name { // Two columns may trade names, so each passes through one of its own.
			away = append(away, alter("RENAME %s TO _stow_%s", pg.Ident(old.Name), c.Remote))
			changes = append(changes, alter("RENAME _stow_%s TO %s", c.Remote, pg.Ident(c.Name)))
		}
		if c.Type != old.Type || c.Collate != old.Collate {
			changes = append(changes, alter("ALTER %s TYPE %s%s", pg.Ident(c.Name), c.Type, c.Collate))
		}
		if c.Remote != old.Remote {
			changes = append(changes, alter("ALTER %s OPTIONS (SET column_name %s)", pg.Ident(c.Name), pg.Literal(c.Remote)))
		}
	}
	for _, c := range columns[kept:] {
		changes = append(changes, alter("ADD %s", c.definition()))
	}
	if t.Schema != name.Schema {
		changes = append(changes, alter("SET SCHEMA %s", pg.Ident(name.Schema)))
		table = pg.Ident(name.Schema, t.Name)
	}
	if t.Name != name.Name {
		changes = append(changes, alter("RENAME TO %s", pg.Ident(name.Name)))
	}
	return slices.Concat(drops, away, changes), true
}
