package main

import (
	"fmt"
	"strconv"
)

func init() {
	register(Case{Name: "inserts", Lines: []Line{
		{Work: "Draining 500,000 rows of 1,000-row inserts", Measure: Rate, Of: ourInserts, Beside: []Side{nativeInserts}, Target: AtLeast(2)},
		{Work: "Peak memory, draining inserts", Measure: Memory, Of: ourInserts, Target: AtMost(150)},
	}})
	register(Case{Name: "pgbench", Lines: []Line{
		{Work: "Draining 60,000 pgbench transactions", Measure: Rate, Of: ourPgbench, Beside: []Side{nativePgbench}, Target: AtLeast(2)},
	}})
}

// insertBacklog commits transactions of each rows until there are about total, and returns how many there are.
func insertBacklog(t *Trial, total, each int) int {
	transactions := max(1, total/each)
	for range transactions {
		t.Source.Exec(fmt.Sprintf("SELECT add_events(%d, '1 day', '0')", each))
	}
	return transactions * each
}

// timeDrain times pgstow from its start until the archive shows the backlog's last change, as for a subscription.
func timeDrain(t *Trial, rows int, arrived string) {
	var finish func()
	t.Time(rows, func() {
		finish = t.startOnce()
		t.Archive.Await(arrived)
	})
	finish()
}

func lastEvent(relation string, id int) string {
	return fmt.Sprintf("SELECT EXISTS (SELECT FROM %s WHERE id = %d)", relation, id)
}

func lastUpdate(schema string) string {
	return "SELECT filler = 'end' FROM " + schema + ".pgbench_accounts WHERE aid = 1"
}

func drainInserts(t *Trial, total, each int) {
	t.Source.Exec(eventsSQL)
	t.Configure(nil, mirrorEvents)
	t.Once()
	rows := insertBacklog(t, total, each)
	timeDrain(t, rows, lastEvent(eventsView, rows))
	t.sameEvents(eventsView)
}

var ourInserts = Side{Name: "draining inserts", Run: func(t *Trial) { drainInserts(t, t.Rows(500_000), 1000) }}

var nativeInserts = Side{Name: "a subscription draining inserts", Run: func(t *Trial) {
	t.Source.Exec(eventsSQL)
	t.Archive.Exec(plainEvents)
	resume := t.pausedSubscription()
	rows := insertBacklog(t, t.Rows(500_000), 1000)
	t.Time(rows, func() {
		resume()
		t.Archive.Await(lastEvent("activity_events", rows))
	})
	t.sameEvents("activity_events")
}}

// pgbenchBacklog runs pgbench's usual transaction, of four changes, and returns the number of changes.
// One more update marks the end.
func pgbenchBacklog(t *Trial) int {
	each := max(1, t.Rows(60_000)/2)
	t.Command("pgbench", "--no-vacuum", "--protocol=prepared", "--client=2", "--transactions="+strconv.Itoa(each),
		t.Source.URL+"&options=-csynchronous_commit%3Doff")
	t.Source.Exec("UPDATE pgbench_accounts SET filler = 'end' WHERE aid = 1")
	return 2 * each * 4
}

var ourPgbench = Side{Name: "draining pgbench", Needs: []string{"pgbench"}, Run: func(t *Trial) {
	t.Load("pgbench", initPgbench)
	t.Configure(nil, mirrorPgbench()...)
	t.Once()
	timeDrain(t, pgbenchBacklog(t), lastUpdate("app"))
	t.samePgbench("app")
}}

var nativePgbench = Side{Name: "a subscription draining pgbench", Needs: []string{"pgbench"}, Run: func(t *Trial) {
	t.Load("pgbench", initPgbench)
	t.Command("pgbench", "--initialize", "--init-steps=dtp", t.Archive.URL)
	resume := t.pausedSubscription()
	t.Time(pgbenchBacklog(t), func() {
		resume()
		t.Archive.Await(lastUpdate("public"))
	})
	t.samePgbench("public")
}}
