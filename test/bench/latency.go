package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/internal/core/model"
)

func init() {
	register(Case{Name: "gentle", Lines: []Line{
		{Work: "pgbench's p99 at 200 transactions/s, while 20,000 rows a second leave", Measure: Latency, Of: whileRemovingSteadily, Beside: []Side{whileTheScriptRuns}, Target: AtMost(1)},
		{Work: "The same during removal with `pace: gentle`", Measure: Latency, Of: whileRemovingGently, Beside: []Side{whileMirroring}, Target: AtMost(1.5)},
		{Work: "The rate of that removal", Measure: Rate, Of: whileRemovingGently},
	}})
	register(Case{Name: "fresh", Lines: []Line{
		{Work: "Commit to visible in the archive, p99 at 1,000 changes/s", Measure: Latency, Of: freshness, Target: AtMost(250)},
	}})
}

// steadyRate is the rate at which pgstow and the script are compared, in rows a second.
const steadyRate = 20_000

var (
	needsPgbench        = []string{"pgbench"}
	whileMirroring      = Side{Name: "only mirroring", Needs: needsPgbench, Run: func(t *Trial) { besideTheDaemon(t, nil) }}
	whileRemovingGently = Side{Name: "pgbench during gentle removal", Needs: needsPgbench, Run: func(t *Trial) {
		besideTheDaemon(t, func(p *model.Policy) { p.Pace = model.PaceGentle })
	}}
	whileRemovingSteadily = Side{Name: "pgbench during steady removal", Needs: needsPgbench, Run: func(t *Trial) {
		besideTheDaemon(t, func(p *model.Policy) { p.MaxRowsPerSecond = steadyRate })
	}}
	whileTheScriptRuns = Side{Name: "the postgres_fdw script at that rate", Needs: needsPgbench, Run: func(t *Trial) {
		rows := loadBoth(t)
		integerKey.linkArchive(t)
		check := t.checkRemoval("activity_events")
		applicationLatency(t, func() {
			start := time.Now()
			for moved := 0; moved < rows; moved += scriptBatch {
				time.Sleep(time.Until(start.Add(time.Duration(moved) * time.Second / steadyRate)))
				t.Source.Exec(integerKey.moveSQL())
			}
		})
		check()
	}}
)

// latencySeconds is long enough for 4,000 transactions, so that 40 of them lie above the p99.
const latencySeconds = 20

func loadBoth(t *Trial) (rows int) {
	rows = t.Rows(latencySeconds * steadyRate)
	t.Load(fmt.Sprintf("both_%d", rows), func(db *DB) {
		initPgbench(db)
		db.Exec(eventsSQL)
		addEvents(db, rows)
	})
	return rows
}

// besideTheDaemon measures pgbench while the daemon removes events under an edited policy, or only mirrors them if edit is nil.
func besideTheDaemon(t *Trial, edit func(*model.Policy)) {
	rows, policy := loadBoth(t), removeEvents
	if edit != nil {
		edit(&policy)
	}
	t.mirrorFirst(policy)
	t.Configure(nil, policy)
	check := t.checkRemoval(archivedEvents)
	daemon := t.Daemon()
	if edit == nil {
		applicationLatency(t, nil)
		return
	}
	from, until := applicationLatency(t, func() {
		_, err := daemon.Execute(t.Ctx, "activity_events", model.KindArchive)
		t.Check(err)
	})
	check()
	left := t.Archive.Number(fmt.Sprintf("SELECT count(*) FROM %s AND _stow_archived_at < to_timestamp(%d / 1e3)", archivedEvents, until.UnixMilli()))
	t.Sample[Rate] = min(left, float64(rows)) / 1000 / until.Sub(from).Seconds()
}

// applicationLatency runs pgbench beside some work, which may be nil. Only the transactions that overlap the work count.
func applicationLatency(t *Trial, work func()) (from, until time.Time) {
	t.Checkpoint()
	logs, length := filepath.Join(t.Dir, "latency"), t.Seconds(latencySeconds)+1
	until = time.Now().Add(time.Duration(length) * time.Second)
	_, wait := t.Background("pgbench", "--no-vacuum", "--protocol=prepared", "--client=4", "--rate=200",
		"--time="+strconv.Itoa(length), "--log", "--log-prefix="+logs, t.Source.URL)
	time.Sleep(time.Second) // Its first transactions warm its connections, and are left out.
	from = time.Now()
	if work != nil {
		if work(); time.Now().Before(until) {
			until = time.Now()
		}
	}
	wait()
	t.Sample[Latency] = quantile(loggedLatencies(t, logs, from, until), 0.99)
	return from, until
}

// loggedLatencies reads pgbench's log, in ms. Under --rate, each includes the wait behind earlier transactions.
func loggedLatencies(t *Trial, prefix string, from, until time.Time) (latencies []float64) {
	files, err := filepath.Glob(prefix + ".*")
	t.Check(err)
	for _, file := range files {
		text, err := os.ReadFile(file)
		t.Check(err)
		for line := range strings.Lines(string(text)) {
			var client, number, micros, script, endSeconds, endMicros int64
			_, err := fmt.Sscan(line, &client, &number, &micros, &script, &endSeconds, &endMicros)
			t.Check(err)
			end := time.Unix(endSeconds, endMicros*1000)
			if end.After(from) && end.Add(-time.Duration(micros)*time.Microsecond).Before(until) {
				latencies = append(latencies, float64(micros)/1000)
			}
		}
	}
	if len(latencies) == 0 {
		t.Check(errors.New("pgbench logged no transaction in the measured span"))
	}
	return latencies
}

// freshness commits four rows 250 times a second, and polls the archive every 5 ms, which the figure includes.
var freshness = Side{Name: "commit to visible", Run: func(t *Trial) {
	const each, interval = 4, 4 * time.Millisecond
	t.Source.Exec(eventsSQL)
	t.mirrorFirst(mirrorEvents)
	t.Daemon()
	newest := "SELECT coalesce(max(id), 0) FROM " + t.Archive.Value("SELECT live_table FROM pgstow.tables")
	committed := make([]time.Time, t.Seconds(8)*int(time.Second/interval))
	writer, ctx := errgroup.WithContext(t.Ctx)
	start := time.Now()
	writer.Go(func() error {
		for i := range committed {
			time.Sleep(time.Until(start.Add(time.Duration(i) * interval)))
			if _, err := t.Source.conn.Exec(ctx, fmt.Sprintf("SELECT add_events(%d, '0', '0')", each)); err != nil {
				return err
			}
			committed[i] = time.Now()
		}
		if planned := time.Duration(len(committed)) * interval; time.Since(start) > planned*11/10 {
			return errors.New("the source could not keep up 1,000 changes a second")
		}
		return nil
	})
	var visible []time.Time
	for len(visible) < len(committed) && ctx.Err() == nil {
		for seen := int(t.Archive.Number(newest)) / each; len(visible) < seen; {
			visible = append(visible, time.Now())
		}
		time.Sleep(5 * time.Millisecond)
	}
	t.Check(errors.Join(writer.Wait(), t.Ctx.Err()))
	delays := make([]float64, len(committed))
	for i := range committed {
		delays[i] = visible[i].Sub(committed[i]).Seconds() * 1000
	}
	t.Sample[Latency] = quantile(delays, 0.99)
	t.sameEvents(eventsView)
}}
