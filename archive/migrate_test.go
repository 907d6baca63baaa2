package archive_test

import (
	"io"
	"testing"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
	"github.com/pgstow/pgstow/test/pgtest"
)

// repair makes the live table equal to the source, and returns how many rows differed before and were changed.
func (r *rig) repair(t archive.Table, scope archive.Scope) (differing, changed int64) {
	r.t.Helper()
	ctx := r.t.Context()
	r.do(func(tx *archive.Tx) (err error) {
		r.copyOut(t, false, func(rows io.Reader) (int64, error) { return tx.Stage(ctx, t, rows) })
		differing, err = tx.Compare(ctx, t, scope)
		pgtest.Must(r.t, err)
		changed, err = tx.Repair(ctx, t, scope, 1)
		pgtest.Must(r.t, err)
		return tx.RecoverRestores(ctx, t)
	})
	return differing, changed
}

// Each table begins with the live row 1,a and the deleted row 9,z. It is reconciled if the change calls for that.
func TestSchemaChanges(t *testing.T) {
	r := newRig(t)
	const (
		rows    = `; INSERT INTO $t VALUES (1, 'a'), (9, 'z')`
		keyed   = `CREATE TABLE $t (id int PRIMARY KEY, v text)` + rows
		keyless = `CREATE TABLE $t (id int, v text)` + rows
		labels  = `CREATE TYPE $t_kind AS ENUM ('a', 'z'); CREATE TABLE $t (id int, v $t_kind, PRIMARY KEY (id, v))` + rows
	)
	for _, c := range []struct{ table, change, unlogged, columns, want string }{
		{keyed, `ALTER TABLE $t ADD n int`, "", "id integer, v text, n integer", "1,a,-:live 9,z,-:deleted"},
		{keyed, `ALTER TABLE $t ADD n int DEFAULT 5`, "column n was added with values", "id integer, v text, n integer", "1,a,5:live 9,z,-:deleted"},
		{keyless, `ALTER TABLE $t ADD n int DEFAULT 5`, "column n was added with values", "id integer, v text, n integer", "1,a,5:live 9,z,-:deleted"},
		{keyed, `ALTER TABLE $t DROP v; ALTER TABLE $t ADD v int`, "", "id integer, v__old1 text, v integer", "1,a,-:live 9,z,-:deleted"},
		{keyed, `ALTER TABLE $t RENAME id TO x; ALTER TABLE $t RENAME v TO id; ALTER TABLE $t RENAME x TO v`, "", "v integer, id text", "1,a:live 9,z:deleted"},
		{keyed, `CREATE VIEW $t_report AS SELECT id FROM app.$t; ALTER TABLE $t ALTER id TYPE bigint`, "it was rewritten or truncated, or lost a partition",
			"id bigint, v text", "1,a:live 9,z:deleted"},
		{keyed, `CREATE MATERIALIZED VIEW $t_report AS SELECT id FROM app.$t; ALTER TABLE $t ALTER id TYPE bigint`, "it was rewritten or truncated, or lost a partition",
			"id__old1 integer, v text, id bigint", "1,a,1:live 9,z,9:deleted"},
		{keyed, `ALTER TABLE $t ALTER v TYPE int USING length(v)`, "it was rewritten or truncated, or lost a partition",
			"id integer, v__old1 text, v integer", "1,a,1:live 9,z,-:deleted"},
		{keyed, `ALTER TABLE $t DROP CONSTRAINT $t_pkey`, "its key changed", "id integer, v text", "1,a:live 9,z:deleted"},
		{keyless, `ALTER TABLE $t ADD PRIMARY KEY (v)`, "its key changed", "id integer, v text", "1,a:live 9,z:deleted"},
		{keyed, `DROP TABLE $t; CREATE TABLE $t (v text, id int PRIMARY KEY); INSERT INTO $t VALUES ('b', 2)`, "another table took its place",
			"id integer, v text", "1,a:deleted 2,b:live 9,z:deleted"},
		{labels, `ALTER TYPE $t_kind RENAME VALUE 'a' TO 'b'`, "column v has a type whose definition changed", "id integer, v text", "1,b:live 9,z:deleted"},
		{labels, `ALTER TYPE $t_kind RENAME VALUE 'a' TO 'b'; ALTER TYPE $t_kind RENAME VALUE 'z' TO 'a'`, "column v has a type whose definition changed",
			"id integer, v text", "1,b:live 9,z:deleted"},
	} {
		table := r.mirror(c.table)
		r.stream(archive.Target{Table: table}, r.changes(table, "delete 9,z"))
		r.exec("DELETE FROM $t WHERE id = 9; "+c.change, table.Name)
		now := r.describe(table.Name).Shape
		unlogged := schemadiff.Unlogged(table.Shape, now)
		r.do(func(tx *archive.Tx) (err error) {
			table, err = tx.Migrate(t.Context(), table, now, 1)
			return err
		})
		if columns := pg.Join(table.Shape.Columns, func(c model.Column) string { return c.Name + " " + c.Type }); columns != c.columns || unlogged != c.unlogged {
			t.Errorf("%s: got the columns %s and the reason %q", c.change, columns, unlogged)
		}
		if !schemadiff.Same(table.Shape, now) {
			t.Errorf("%s: the record is not up to date", c.change)
		}
		if unlogged != "" {
			r.repair(table, archive.Scope{All: true})
		}
		r.expect(c.change, table, c.want)
	}
}

func TestAKeylessRowIsFoundBeforeItsNewColumnIsFilled(t *testing.T) {
	r := newRig(t)
	table := r.mirror(`CREATE TABLE $t (id int); INSERT INTO $t VALUES (1)`)
	r.exec(`ALTER TABLE $t ADD v text DEFAULT 'a'`, table.Name)
	r.do(func(tx *archive.Tx) (err error) {
		table, err = tx.Migrate(t.Context(), table, r.describe(table.Name).Shape, 1)
		return err
	})
	r.stream(archive.Target{Table: table}, r.changes(table, "update 1,a>2,a"))
	r.expect("updated", table, "2,a:live")
}

func TestRepair(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct {
		table, streamed, unlogged string
		scope                     archive.Scope
		changed                   int64
		want                      string
	}{
		{keyedTable, "insert 2,b", "UPDATE $t SET v = 'x'; INSERT INTO $t VALUES (3, 'c')", archive.Scope{All: true}, 3, "1,x:live 2,b:deleted 3,c:live"},
		{keyedTable, "insert 2,b; insert 3,c", "SELECT", archive.Scope{Keys: []rowset.ID{"3"}}, 1, "1,a:live 2,b:live 3,c:deleted"},
		{keyedTable, "remove 1,", "SELECT", archive.Scope{All: true}, 1, "1,a:archived 1,a:live"},
		{keyedTable, "remove 1,", "SELECT", archive.Scope{All: true, Returning: true}, 1, "1,a:live"},
		{keyedTable, "remove 1,", "UPDATE $t SET v = 'x'", archive.Scope{All: true, Returning: true}, 1, "1,a:archived 1,x:live"},
		{keylessTable, "insert 1,a; insert 2,b", "SELECT", archive.Scope{All: true}, 2, "1,a:deleted 1,a:live 1,a:live 2,b:deleted"},
		{keylessTable, "insert 1,a; remove 1,a; remove 1,a; remove 1,a", "SELECT", archive.Scope{All: true, Returning: true}, 2, "1,a:archived 1,a:live 1,a:live"},
	} {
		table := r.mirror(c.table)
		r.stream(archive.Target{Table: table}, r.changes(table, c.streamed))
		r.exec(c.unlogged, table.Name)
		if differing, changed := r.repair(table, c.scope); differing != c.changed || changed != c.changed {
			t.Errorf("%s: %d rows differed and %d changed, not %d", c.streamed, differing, changed, c.changed)
		}
		r.expect(c.streamed, table, c.want)
	}
}

func TestRespeltAndMovedRowsStayTheSameRows(t *testing.T) {
	r := newRig(t)
	ctx, table := t.Context(), r.mirror(`CREATE TABLE $t (id text PRIMARY KEY, v text); INSERT INTO $t VALUES ('ann', 'a'), ('bob', 'b')`)
	r.stream(archive.Target{Table: table}, r.changes(table, "delete bob,; insert bob,b"))
	r.exec(`UPDATE $t SET id = 'ANN' WHERE id = 'ann'`, table.Name)
	r.do(func(tx *archive.Tx) error {
		r.copyOut(table, false, func(rows io.Reader) (int64, error) { return tx.Stage(ctx, table, rows) })
		missing, err := tx.MissingKeys(ctx, table, archive.Scope{All: true}, 10)
		pgtest.Must(t, err)
		pgtest.Must(t, tx.Respell(ctx, table, missing, []rowset.ID{"ANN"}))
		return tx.HideMoved(ctx, table)
	})
	r.expect("respelt and moved", table, "ANN,a:live bob,b:live")
}

func TestARenamedTableKeepsItsViewsGrantsAndADroppedOneItsRows(t *testing.T) {
	r := newRig(t)
	ctx, table := t.Context(), r.mirror(keyedTable)
	r.db.Exec(`GRANT SELECT ON app.t1 TO PUBLIC`)
	r.do(func(tx *archive.Tx) error {
		pgtest.Must(t, tx.Rename(ctx, &table, model.TableName{Schema: "sales", Name: "orders"}))
		pgtest.Must(t, tx.IndexAge(ctx, &table, "v"))
		pgtest.Must(t, tx.RetireAll(ctx, table, 1))
		return tx.Save(ctx, table)
	})
	r.db.Expect(`SELECT view_name, has_table_privilege('public', view_name, 'SELECT'), to_regclass('pgstow_data.cold_1_age') IS NOT NULL FROM pgstow.tables`, "app__sales.orders|t|t")
	r.expect("dropped", table, "1,a:deleted")
	if sizes, err := archive.Sizes(ctx, r.writer.Pool, "app"); err != nil || sizes[table.ID].Cold != 1 {
		t.Errorf("got %v, %v", sizes, err)
	}
}
