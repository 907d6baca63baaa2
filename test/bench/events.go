package main

import (
	_ "embed"
	"fmt"

	"github.com/pgstow/pgstow/internal/core/model"
)

//go:embed activity_events.sql
var eventsSQL string

const (
	eventColumns = "id, tenant_id, user_id, kind, action, amount, payload, created_at"
	eventsView   = "app.activity_events"
	due          = "created_at < now() - interval '30 days'"
	// plainEvents is the table for peers to fill. Like pgstow's live table, it is indexed on its key alone.
	plainEvents = `
		CREATE TABLE activity_events (
			id bigint PRIMARY KEY, tenant_id integer, user_id bigint, kind text, action text,
			amount numeric(12, 2), payload jsonb, created_at timestamptz)`
)

var (
	mirrorEvents = model.Policy{Table: "activity_events"}
	// A daemon removes only when a trial asks it to.
	removeEvents = model.Policy{Table: "activity_events", AgeColumn: "created_at", ArchiveAfter: "30d", Schedule: "0 0 29 2 *"}
)

// LoadEvents gives the source that many due events, from 360 to 60 days old, and a hundredth as many young ones.
func (t *Trial) LoadEvents(rows int) {
	t.Load(fmt.Sprintf("events_%d", rows), func(db *DB) {
		db.Exec(eventsSQL)
		addEvents(db, rows)
	})
}

func addEvents(db *DB, rows int) {
	db.Exec(fmt.Sprintf("SELECT add_events(%d, '360 days', '60 days'); SELECT add_events(%d, '10 days', '0')", rows, rows/100))
}

// sameEvents checks that a relation in the archive holds exactly the source's events.
func (t *Trial) sameEvents(relation string) {
	t.Same("the mirror", t.Archive.Digest(eventColumns, relation), t.Source.Digest(eventColumns, "activity_events"))
}
