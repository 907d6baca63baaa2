package main

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/internal/sandbox/daemonproc"
)

const (
	byKey     Measure = "ms by key"
	byAge     Measure = "ms by age range"
	firstPage Measure = "ms on page 1"
	deepPage  Measure = "ms on page 10,000"
	shrinking Measure = "times smaller"
)

func init() {
	register(Case{Name: "lookups", Large: true, Lines: []Line{
		{Work: "API, 10M archived rows, 16 clients, p99: one key", Measure: byKey, Of: lookups, Target: AtMost(100)},
		{Work: "The same: 100 rows of an age range", Measure: byAge, Of: lookups, Target: AtMost(100)},
		{Work: "The same: page 1, by key and by age", Measure: firstPage, Of: lookups, Target: AtMost(100)},
		{Work: "The same: page 10,000", Measure: deepPage, Of: lookups, Target: AtMost(100)},
	}})
	register(Case{Name: "tiering", Lines: []Line{
		{Work: "1M events as Parquet, against the source's table and indexes", Measure: shrinking, Of: tiering, Target: AtLeast(5)},
		{Work: "Tiering 1M rows to a folder, read back and compared", Measure: Rate, Of: tiering, Beside: []Side{plainCopy}},
		{Work: "API, one key among 1M tiered rows, one client, p99", Measure: byKey, Of: tiering},
	}})
	register(Case{Name: "tiering-large", Large: true, Lines: []Line{
		{Work: "Peak memory, tiering 10M rows", Measure: Memory, Of: tiering.Times(10), Target: AtMost(200)},
	}})
}

var unlimited = daemonproc.Object{"per_user": 100_000_000, "per_address": 100_000_000}

// archiveEvents puts that many events in the cold table, and vacuums it as autovacuum would have.
func (t *Trial) archiveEvents(rows int) {
	t.Configure(daemonproc.Object{"rate_limit": unlimited}, removeEvents)
	t.Once()
	t.Archive.Exec("VACUUM (ANALYZE)")
	t.Same("rows archived", t.Archive.Value("SELECT count(*) FROM "+archivedEvents), fmt.Sprint(rows))
}

// ask is a query, and the rows that it must give: how many, and the id of the first.
type ask struct {
	query       string
	rows, first int
}

type eventPage struct {
	Items []struct {
		ID        int    `json:"id"`
		CreatedAt string `json:"created_at"`
	} `json:"items"`
	Next string `json:"next_cursor"`
}

func (t *Trial) fetch(daemon *daemonproc.Daemon, a ask) (page eventPage, err error) {
	err = daemon.Call(t.Ctx, http.MethodGet, "/archives/activity_events?"+a.query, nil, &page)
	if err == nil && (len(page.Items) != a.rows || page.Items[0].ID != a.first) {
		err = fmt.Errorf("wrong result: %s gave %d rows, want %d from id %d on", a.query, len(page.Items), a.rows, a.first)
	}
	return page, err
}

// p99 has clients ask, each as soon as it has its last answer, for some seconds after a first one that warms up.
func (t *Trial) p99(daemon *daemonproc.Daemon, clients int, asks []ask) float64 {
	var group errgroup.Group
	latencies := make([][]float64, clients)
	from := time.Now().Add(time.Second)
	until := from.Add(time.Duration(t.Seconds(5)) * time.Second)
	for client := range clients {
		group.Go(func() error {
			for start := time.Now(); start.Before(until) || len(latencies[client]) == 0; start = time.Now() {
				if _, err := t.fetch(daemon, asks[rand.IntN(len(asks))]); err != nil {
					return err
				}
				if start.After(from) {
					latencies[client] = append(latencies[client], time.Since(start).Seconds()*1000)
				}
			}
			return nil
		})
	}
	t.Check(group.Wait())
	return quantile(slices.Concat(latencies...), 0.99)
}

func randomKeys(rows, count int) (asks []ask) {
	for range count {
		id := 1 + rand.IntN(rows)
		asks = append(asks, ask{fmt.Sprint("id=eq.", id), 1, id})
	}
	return asks
}

// The events' ages grow with their ids, so the right answer to each query is known.
var lookups = Side{Name: "lookups", Run: func(t *Trial) {
	rows := t.Rows(10_000_000)
	t.LoadEvents(rows)
	t.archiveEvents(rows)
	if transport, ok := http.DefaultTransport.(*http.Transport); ok {
		transport.MaxIdleConnsPerHost = 16
	}
	daemon := t.Daemon()
	var ranges, first, deep []ask
	for _, key := range randomKeys(rows-100, 500) {
		page, err := t.fetch(daemon, key)
		t.Check(err)
		from, err := time.Parse(time.RFC3339, page.Items[0].CreatedAt)
		t.Check(err)
		bounds := url.Values{"created_at": {"gte." + page.Items[0].CreatedAt, "lt." + from.AddDate(0, 1, 0).Format(time.RFC3339)}}
		ranges = append(ranges, ask{bounds.Encode(), 100, key.first})
	}
	for _, order := range []string{"id=gt.0", "created_at=gte.2000-01-01"} {
		first = append(first, ask{order, 100, 1})
		deep = append(deep, t.pageAfter(daemon, order, min(9999*100, rows-100)))
	}
	t.Checkpoint()
	for measure, asks := range map[Measure][]ask{byKey: randomKeys(rows, 100_000), byAge: ranges, firstPage: first, deepPage: deep} {
		t.Sample[measure] = t.p99(daemon, 16, asks)
	}
}}

// pageAfter follows cursors past that many rows, in the largest steps allowed.
func (t *Trial) pageAfter(daemon *daemonproc.Daemon, query string, rows int) ask {
	cursor := ""
	for passed := 0; passed < rows; passed += 10_000 {
		step := min(10_000, rows-passed)
		page, err := t.fetch(daemon, ask{fmt.Sprintf("%s&select=id&limit=%d&cursor=%s", query, step, cursor), step, passed + 1})
		t.Check(err)
		cursor = page.Next
	}
	return ask{query + "&cursor=" + cursor, 100, rows + 1}
}

var tiering = Side{Name: "tiering", Run: func(t *Trial) {
	rows := t.Rows(1_000_000)
	t.LoadEvents(rows)
	inSource := t.Source.Number("SELECT pg_total_relation_size('activity_events') / count(*)::float8 FROM activity_events")
	t.archiveEvents(rows)
	t.prepareTiering()
	t.Time(rows, t.Once)
	t.checkTiered(rows)
	t.Sample[shrinking] = inSource / t.Archive.Number("SELECT sum(bytes) / sum(rows) FROM pgstow.tier_files")
	t.Sample[byKey] = t.p99(t.Daemon(), 1, randomKeys(rows, 1000))
}}

var plainCopy = Side{Name: "COPY TO, discarded", Run: func(t *Trial) {
	rows := t.Rows(1_000_000)
	t.LoadEvents(rows)
	t.archiveEvents(rows)
	t.Time(rows, func() {
		tag, err := t.Archive.conn.PgConn().CopyTo(t.Ctx, io.Discard, "COPY (SELECT * FROM "+archivedEvents+") TO STDOUT")
		t.Check(err)
		t.Same("rows copied", fmt.Sprint(tag.RowsAffected()), fmt.Sprint(rows))
	})
}}
