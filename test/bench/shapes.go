package main

import (
	"fmt"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
)

func init() {
	var lines []Line
	for _, s := range []shape{integerKey, uuidKey, compositeKey, withChildren, keyless} {
		lines = append(lines, Line{Work: "Removing 300,000 rows: " + s.name, Measure: Rate, Of: s.removal(300_000), Beside: []Side{s.script(300_000)}, Target: AtLeast(1)})
	}
	register(Case{Name: "shapes", Lines: lines})
}

// shape is a variation of the table of events.
type shape struct {
	name string
	// change turns the filled table into this shape. key lists its key's columns, if it has any.
	change, key string
	// children are tables whose rows point at an event by event_id, and have childColumns.
	children []string
}

const childColumns = "id, event_id, note"

var (
	integerKey = shape{name: "an integer key", key: "id"}
	uuidKey    = shape{name: "a UUID key", key: "id",
		change: "ALTER TABLE activity_events ALTER id DROP IDENTITY; ALTER TABLE activity_events ALTER id TYPE uuid USING md5(id::text)::uuid"}
	compositeKey = shape{name: "a composite key", key: "tenant_id, id",
		change: "ALTER TABLE activity_events DROP CONSTRAINT activity_events_pkey, ADD PRIMARY KEY (tenant_id, id)"}
	keyless      = shape{name: "no key", change: "ALTER TABLE activity_events DROP CONSTRAINT activity_events_pkey, REPLICA IDENTITY FULL"}
	withChildren = shape{name: "a parent with two children", key: "id", children: []string{"notes", "tags"}}
)

// load gives the source that many due rows, children included.
func (s shape) load(t *Trial, rows int) {
	if s.change == "" && s.children == nil {
		t.LoadEvents(rows)
		return
	}
	t.Load(fmt.Sprintf("%s_%d", strings.ToLower(strings.ReplaceAll(s.name, " ", "_")), rows), func(db *DB) {
		db.Exec(eventsSQL)
		addEvents(db, rows/(1+len(s.children)))
		db.Exec(s.change)
		for _, child := range s.children {
			db.Exec(fmt.Sprintf(`
				CREATE TABLE %s AS SELECT id, id AS event_id, md5(id::text) AS note FROM activity_events;
				ALTER TABLE %[1]s ADD PRIMARY KEY (id), ADD FOREIGN KEY (event_id) REFERENCES activity_events;
				CREATE INDEX ON %[1]s (event_id)`, child))
		}
	})
}

// checkChildren notes the children of the due rows. The function that it returns checks that the archive has them.
func (s shape) checkChildren(t *Trial, archived func(table string) string) (check func()) {
	digests := map[string]string{}
	for _, child := range s.children {
		digests[child] = t.Source.Digest(childColumns, child+" WHERE event_id IN (SELECT id FROM activity_events WHERE "+due+")")
	}
	return func() {
		for child, want := range digests {
			t.Same("the archived rows of "+child, t.Archive.Digest(childColumns, archived(child)), want)
		}
	}
}

func (s shape) removal(usualRows int) Side {
	return Side{Name: fmt.Sprintf("removal of %d rows with %s", usualRows, s.name), Run: func(t *Trial) {
		rows, policy := t.Rows(usualRows), removeEvents
		policy.Children = model.Children{Tables: s.children}
		s.load(t, rows)
		t.mirrorFirst(policy)
		check := s.checkChildren(t, func(table string) string { return "app." + table + " WHERE _stow_state = 'archived'" })
		timeRemoval(t, rows, policy)
		check()
	}}
}

// script is what pgstow replaces: an unverified move through postgres_fdw.
func (s shape) script(usualRows int) Side {
	return Side{Name: fmt.Sprintf("an unverified move of %d rows with %s through postgres_fdw", usualRows, s.name), Run: func(t *Trial) {
		rows := t.Rows(usualRows)
		s.load(t, rows)
		s.linkArchive(t)
		checkEvents, checkChildren := t.checkRemoval("activity_events"), s.checkChildren(t, func(table string) string { return table })
		t.Time(rows, func() {
			for range (rows/(1+len(s.children)) + scriptBatch - 1) / scriptBatch {
				t.Source.Exec(s.moveSQL())
			}
		})
		checkEvents()
		checkChildren()
	}}
}

// scriptBatch is how many events the script moves in a transaction.
const scriptBatch = 10_000

func (s shape) moveSQL() string {
	steps := []string{fmt.Sprintf(`
		WITH gone AS (
			DELETE FROM activity_events
			WHERE ctid = ANY (ARRAY(SELECT ctid FROM activity_events WHERE %s ORDER BY created_at LIMIT %d))
			RETURNING *)`, due, scriptBatch)}
	for _, child := range s.children {
		steps = append(steps, fmt.Sprintf(`gone_%s AS (DELETE FROM %[1]s WHERE event_id = ANY (ARRAY(SELECT id FROM gone)) RETURNING *),
			moved_%[1]s AS (INSERT INTO remote.%[1]s SELECT * FROM gone_%[1]s)`, child))
	}
	return strings.Join(steps, ", ") + " INSERT INTO remote.activity_events SELECT * FROM gone"
}

// linkArchive makes the script's tables, with the indexes that pgstow's cold tables have.
func (s shape) linkArchive(t *Trial) {
	columnsOf := func(table string) string {
		return t.Source.Value("SELECT string_agg(attname || ' ' || format_type(atttypid, atttypmod), ', ' ORDER BY attnum) FROM pg_attribute WHERE attnum > 0 AND attrelid = '" + table + "'::regclass")
	}
	key := s.key
	if key == "" {
		key = "id"
	}
	t.Archive.Exec(fmt.Sprintf("CREATE TABLE activity_events (%s, PRIMARY KEY (%s)); CREATE INDEX ON activity_events (created_at)", columnsOf("activity_events"), key))
	for _, child := range s.children {
		t.Archive.Exec(fmt.Sprintf("CREATE TABLE %s (%s, PRIMARY KEY (id)); CREATE INDEX ON %[1]s (event_id)", child, columnsOf(child)))
	}
	t.Source.Exec(fmt.Sprintf(`
		CREATE EXTENSION postgres_fdw;
		CREATE SERVER archive FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '%d', dbname '%s', batch_size '1000');
		CREATE USER MAPPING FOR CURRENT_USER SERVER archive OPTIONS (user 'postgres');
		CREATE SCHEMA remote;
		IMPORT FOREIGN SCHEMA public FROM SERVER archive INTO remote`, t.lab.archive.Port, t.Archive.Name))
}
