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
		{Work: "pgbench's p99 at 200 transactions/s, during removal", Measure: Latency, Of: whileRemoving, Beside: []Side{whileMirroring}, Target: AtMost(1.5)},
	}})
	register(Case{Name: "fresh", Lines: []Line{
		{Work: "Commit to visible in the archive, p99 at 1,000 changes/s", Measure: Latency, Of: freshness, Target: AtMost(250)},
	}})
}

var (
	whileRemoving  = Side{Name: "pgbench during removal", Needs: []string{"pgbench"}, Run: func(t *Trial) { applicationLatency(t, true) }}
	whileMirroring = Side{Name: "only mirroring", Needs: []string{"pgbench"}, Run: func(t *Trial) { applicationLatency(t, false) }}
)

// applicationLatency runs pgbench beside the daemon. With remove, only the transactions that overlap the removal count.
func applicationLatency(t *Trial, remove bool) {
	rows := t.Rows(1_000_000)
	t.Load(fmt.Sprintf("both_%d", rows), func(db *DB) {
		initPgbench(db)
		db.Exec(eventsSQL)
		addEvents(db, rows)
	})
	t.mirrorFirst(append(mirrorPgbench(), removeEvents)...)
	t.Configure(nil, append(mirrorPgbench(), removeEvents)...)
	check := t.checkRemoval(archivedEvents)
	daemon := t.Daemon()
	t.Settle()
	logs := filepath.Join(t.Dir, "latency")
	_, wait := t.Background("pgbench", "--no-vacuum", "--protocol=prepared", "--client=4", "--rate=200",
		"--time="+strconv.Itoa(t.Seconds(12)), "--log", "--log-prefix="+logs, t.Source.URL)
	time.Sleep(time.Second) // Its first transactions warm its connections, and are left out.
	from, until := time.Now(), time.Now().Add(trialTimeout)
	if remove {
		_, err := daemon.Execute(t.Ctx, "activity_events", model.KindArchive)
		t.Check(err)
		until = time.Now()
	}
	wait()
	t.Sample[Latency] = quantile(loggedLatencies(t, logs, from, until), 0.99)
	t.Check(daemon.Stop())
	if remove {
		t.Once() // The stream delivers the last batch.
		check()
	}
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
