package main

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
)

const (
	timesIncoming Measure = "times the rows that come in"
	smallTables   Measure = "of the time that the first large table takes"
)

func init() {
	register(Case{Name: "busy", Lines: []Line{
		{Work: "Removing 1M rows under 100 one-row transactions a second", Measure: Rate, Of: busyRemoval("", 1), Beside: []Side{ourRemoval}, Target: AtLeast(0.5)},
		{Work: "The same with `pace: full`", Measure: Rate, Of: busyRemoval(model.PaceFull, 1), Beside: []Side{ourRemoval}, Target: AtLeast(0.9)},
		{Work: "Removing 1M rows while 10,000 a second come in", Measure: timesIncoming, Of: busyRemoval("", 100), Target: AtLeast(2)},
		{Work: "Its peak memory", Measure: Memory, Of: busyRemoval("", 100), Target: AtMost(150)},
	}})
	register(Case{Name: "tables", Lines: []Line{
		{Work: "Ten tables due: the last of six small ones is done, beside four large", Measure: smallTables, Of: tenTables, Target: AtMost(0.5)},
		{Work: "Its peak memory", Measure: Memory, Of: tenTables, Target: AtMost(150)},
	}})
}

// write commits that many young events 100 times a second. stop says how many rows it wrote.
func (t *Trial) write(each int) (stop func() (rows int)) {
	db := t.connect(t.lab.source, t.Source.Name)
	ctx, cancel := context.WithCancel(t.Ctx)
	t.Cleanup(cancel)
	var (
		writer errgroup.Group
		rows   int
	)
	writer.Go(func() error {
		for next := time.Now(); retry.Sleep(ctx, time.Until(next)) == nil && ctx.Err() == nil; next = next.Add(10 * time.Millisecond) {
			if _, err := db.conn.Exec(t.Ctx, fmt.Sprintf("SELECT add_events(%d, '0', '0')", each)); err != nil {
				return err
			}
			rows += each
		}
		return nil
	})
	return func() int {
		cancel()
		t.Check(writer.Wait())
		return rows
	}
}

func busyRemoval(pace string, each int) Side {
	name := fmt.Sprintf("removal beside 100 transactions a second of %d rows", each)
	if pace != "" {
		name += ", pace: " + pace
	}
	return Side{Name: name, Run: func(t *Trial) {
		rows, policy := t.Rows(1_000_000), removeEvents
		policy.Pace = pace
		t.LoadEvents(rows)
		t.mirrorFirst(policy)
		t.Configure(nil, policy)
		old := t.Source.Digest(eventColumns, "activity_events WHERE "+due)
		t.Time(rows, func() {
			stop := t.write(each)
			t.Once()
			t.Sample[timesIncoming] = float64(rows) / float64(stop())
		})
		t.Same("rows archived", t.Archive.Digest(eventColumns, archivedEvents), old)
	}}
}

// tenTables names the large tables first, so that they start first.
var tenTables = Side{Name: "ten tables", Run: func(t *Trial) {
	const large = 4
	rows := t.Rows(250_000)
	var policies []model.Policy
	for i := range 10 {
		policy := removeEvents
		policy.Table = fmt.Sprint("events_", i)
		policies = append(policies, policy)
	}
	t.Load(fmt.Sprintf("ten_tables_%d", rows), func(db *DB) {
		db.Exec(eventsSQL)
		addEvents(db, rows)
		for i, policy := range policies {
			limit := "ALL"
			if i >= large {
				limit = "1000"
			}
			db.Exec(fmt.Sprintf("CREATE TABLE %s (LIKE activity_events INCLUDING INDEXES); INSERT INTO %[1]s TABLE activity_events LIMIT %s", policy.Table, limit))
		}
	})
	t.mirrorFirst(policies...)
	t.Configure(nil, policies...)
	t.Once()
	for _, policy := range policies {
		t.Same("due rows left in "+policy.Table, t.Source.Value("SELECT count(*) FROM "+policy.Table+" WHERE "+due), "0")
	}
	t.Sample[smallTables] = t.Archive.Number(fmt.Sprintf(`
		SELECT extract(epoch FROM max(finished_at) FILTER (WHERE table_name >= 'events_%d') - min(started_at))
		     / extract(epoch FROM min(finished_at) FILTER (WHERE table_name < 'events_%[1]d') - min(started_at))
		FROM pgstow.executions WHERE rows > 0`, large))
}}
