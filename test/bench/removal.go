package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
)

const scannedRows Measure = "rows read by table scans"

func init() {
	register(Case{Name: "removal", Lines: []Line{
		{Work: "Removing 1M mirrored rows", Measure: Rate, Of: ourRemoval, Beside: []Side{fdwMove}, Target: AtLeast(2)},
		{Work: "The same from nothing, first copy included", Measure: Rate, Of: removalFromNothing, Beside: []Side{fdwMove}, Target: AtLeast(1.25)},
		{Work: "Peak memory, removal", Measure: Memory, Of: ourRemoval, Target: AtMost(150)},
	}})
	register(Case{Name: "baseline", Lines: []Line{
		{Work: "Removing 1M mirrored rows, beside the binary in -baseline", Measure: Rate, Of: ourRemoval, Beside: []Side{ourRemoval.Baseline()}, Target: AtLeast(0.95)},
	}})
	register(Case{Name: "partitions", Lines: []Line{
		{Work: "Removing 1M rows with drop_partitions", Measure: Rate, Of: partitionDrop, Beside: []Side{partitionRows}, Target: AtLeast(2)},
		{Work: "Its WAL", Measure: WAL, Of: partitionDrop, Beside: []Side{partitionRows}, Target: AtMost(0.05)},
	}})
	register(Case{Name: "idle", Lines: []Line{
		{Work: "A removal run with nothing due, among 1M rows", Measure: scannedRows, Of: idleRemoval, Target: AtMost(0)},
	}})
}

// checkRemoval notes the source's rows. The function that it returns checks that the due ones, and
// no others, have moved to archived, which is what follows FROM in the archive.
func (t *Trial) checkRemoval(archived string) (check func()) {
	old := t.Source.Digest(eventColumns, "activity_events WHERE "+due)
	young := t.Source.Digest(eventColumns, "activity_events WHERE NOT "+due)
	return func() {
		t.Same("rows left on the source", t.Source.Digest(eventColumns, "activity_events"), young)
		t.Same("rows archived", t.Archive.Digest(eventColumns, archived), old)
	}
}

const archivedEvents = eventsView + " WHERE _stow_state = 'archived'"

// mirrorFirst copies the source, and vacuums the copy as autovacuum would have long before rows fall due.
func (t *Trial) mirrorFirst(policies ...model.Policy) {
	policies = slices.Clone(policies)
	for i := range policies {
		policies[i].Paused = true
	}
	t.Configure(nil, policies...)
	t.Once()
	t.Archive.Exec("VACUUM (ANALYZE)")
}

func timeRemoval(t *Trial, rows int, policy model.Policy) {
	check := t.checkRemoval(archivedEvents)
	t.Configure(nil, policy)
	t.Time(rows, t.Once)
	check()
}

var (
	ourRemoval = integerKey.removal(1_000_000)
	fdwMove    = integerKey.script(1_000_000)
)

var removalFromNothing = Side{Name: "removal from nothing", Run: func(t *Trial) {
	rows := t.Rows(1_000_000)
	t.LoadEvents(rows)
	timeRemoval(t, rows, removeEvents)
}}

// partitionEvents remakes the empty table in partitions of 30 days, none of which straddles the cutoff with rows in it.
const partitionEvents = `
	ALTER TABLE activity_events RENAME TO unpartitioned;
	CREATE TABLE activity_events (LIKE unpartitioned INCLUDING IDENTITY, PRIMARY KEY (id, created_at)) PARTITION BY RANGE (created_at);
	DROP TABLE unpartitioned;
	CREATE INDEX ON activity_events (created_at);
	DO $$ BEGIN
		FOR n IN 0..12 LOOP
			EXECUTE format('CREATE TABLE events_%s PARTITION OF activity_events FOR VALUES FROM (%L) TO (%L)',
				n, now() - (n * 30 + 15) * interval '1 day', now() - (n * 30 - 15) * interval '1 day');
		END LOOP;
	END $$`

func removePartitioned(t *Trial, drop bool) {
	rows, policy := t.Rows(1_000_000), removeEvents
	policy.DropPartitions = drop
	t.Load(fmt.Sprintf("partitioned_%d", rows), func(db *DB) {
		db.Exec(eventsSQL + ";" + partitionEvents)
		addEvents(db, rows)
	})
	t.mirrorFirst(policy)
	timeRemoval(t, rows, policy)
}

var (
	partitionDrop = Side{Name: "dropping partitions", Run: func(t *Trial) { removePartitioned(t, true) }}
	partitionRows = Side{Name: "row by row", Run: func(t *Trial) { removePartitioned(t, false) }}
)

var idleRemoval = Side{Name: "nothing due", Run: func(t *Trial) {
	policy := removeEvents
	policy.ArchiveAfter = "10y"
	t.LoadEvents(t.Rows(1_000_000))
	t.mirrorFirst(policy)
	t.Configure(nil, policy)
	before := scanned(t)
	t.Once()
	t.Sample[scannedRows] = scanned(t) - before
	t.sameEvents(eventsView)
}}

// scanned counts the rows that sequential scans have read from the table, on the source and in the archive.
func scanned(t *Trial) (rows float64) {
	time.Sleep(time.Second) // Sessions report their counts as they end, and nothing tells when they have.
	for _, db := range []*DB{t.Source, t.Archive} {
		rows += db.Number("SELECT sum(seq_tup_read) FROM pg_stat_user_tables WHERE schemaname IN ('public', 'pgstow_data')")
	}
	return rows
}
