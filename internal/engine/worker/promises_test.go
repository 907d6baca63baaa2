package worker_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"strings"

	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
	"github.com/pgstow/pgstow/test/pgtest"
)

// bag counts rows by their printed form, which owes nothing to pgstow's own digests.
type bag map[string]int

// sourceTable is a table on the source at one moment.
type sourceTable struct {
	Schema, Name, From, Columns string
	rows                        bag
}

// ask is db.Value over a connection that is kept, since the checks ask a great deal.
func (l *lab) ask(db *pgtest.DB, sql string, args ...string) string {
	l.t.Helper()
	if l.conns[db] == nil || l.conns[db].Ping(l.t.Context()) != nil {
		l.conns[db] = db.Connect()
	}
	params := make([][]byte, len(args))
	for i, arg := range args {
		params[i] = []byte(arg)
	}
	result := l.conns[db].PgConn().ExecParams(l.t.Context(), sql, params, nil, nil, nil).Read()
	l.must(result.Err)
	return pgserver.Print(result)
}

func (l *lab) readBag(db *pgtest.DB, columns, from string) bag {
	l.t.Helper()
	rows := bag{}
	for line := range strings.Lines(l.ask(db, fmt.Sprintf("SELECT to_json(ROW(%s)::text) FROM %s", columns, from))) {
		rows[strings.TrimSpace(line)]++
	}
	return rows
}

func (l *lab) sourceRows() (tables []sourceTable) {
	l.t.Helper()
	l.must(json.Unmarshal([]byte(l.ask(l.src, `
		SELECT coalesce(json_agg(json_build_object(
			'schema', nspname, 'name', relname, 'from', format('%s %I.%I', CASE relkind WHEN 'r' THEN 'ONLY' END, nspname, relname),
			'columns', (SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped))), '[]')
		FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
		WHERE relkind IN ('r', 'p') AND NOT relispartition AND c.oid >= 16384 AND relpersistence <> 't'`)), &tables))
	for i, t := range tables {
		tables[i].rows = l.readBag(l.src, t.Columns, t.From)
	}
	return tables
}

func (l *lab) historySize() (rows int) {
	l.t.Helper()
	if l.ask(l.arc, `SELECT to_regclass('pgstow.tables') IS NULL`) == "t" {
		return 0
	}
	for view := range strings.Lines(l.ask(l.arc, `SELECT view_name FROM pgstow.tables`)) {
		rows += len(strings.Fields(l.ask(l.arc, `SELECT 1 FROM `+view+` WHERE _stow_state <> 'live'`)))
	}
	return rows
}

// checkPromises fails unless every row that has left the source is archived, every table that is
// being mirrored equals its mirror, and history has not shrunk.
func (l *lab) checkPromises(before []sourceTable, history int) {
	l.t.Helper()
	if now := l.historySize(); now < history {
		l.t.Fatalf("history shrank from %d rows to %d", history, now)
	}
	for _, t := range before {
		state, view, _ := strings.Cut(l.ask(l.arc, `
			SELECT state, view_name FROM pgstow.tables JOIN pgstow.mirrors USING (source, schema_name, table_name)
			WHERE schema_name = $1 AND table_name = $2`, t.Schema, t.Name), "|")
		after, archived := l.readBag(l.src, t.Columns, t.From), bag{}
		if state == "mirroring" {
			archived = l.readBag(l.arc, t.Columns, view+" WHERE _stow_state = 'archived'")
			if live := l.readBag(l.arc, t.Columns, view+" WHERE _stow_state = 'live'"); !maps.Equal(live, after) {
				l.t.Fatalf("the mirror of %s differs:\nsource %.600s\nmirror %.600s", t.Name, fmt.Sprint(after), fmt.Sprint(live))
			}
		}
		for row, n := range t.rows {
			if n-after[row] > archived[row] {
				l.t.Fatalf("%s lost the row %.300s", t.Name, row)
			}
		}
	}
}
