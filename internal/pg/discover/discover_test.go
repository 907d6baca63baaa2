package discover_test

import (
	"errors"
	"fmt"
	"reflect"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/discover"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestTables(t *testing.T) {
	t.Parallel()
	db := pgtest.Source(t)
	db.Exec(`
		CREATE SCHEMA sales;
		CREATE DOMAIN moment AS timestamptz;
		CREATE TABLE sales."Order Items" (a int, b int, updated_at timestamptz NOT NULL, created_at moment, seen_at_ms bigint,
		                                  response_time int, note text, PRIMARY KEY (b, a) INCLUDE (note));
		CREATE TABLE events (created_at timestamptz, day date) PARTITION BY RANGE (day);
		CREATE TABLE events_old PARTITION OF events FOR VALUES FROM (MINVALUE) TO ('2024-01-01');
		CREATE TABLE events_new PARTITION OF events DEFAULT;
		CREATE UNLOGGED TABLE scratch (n int);
		INSERT INTO events SELECT now(), date '2023-12-01' + g % 62 FROM generate_series(1, 6200) g;
		ANALYZE`)
	tables, err := discover.Tables(t.Context(), db.Connect())
	if err != nil {
		t.Fatal(err)
	}
	got := pg.Each(tables, func(t discover.Table) string {
		return fmt.Sprint(t.Table, " ", t.Rows, t.Key,
			pg.Each(t.Partitions, func(p discover.Partition) string { return fmt.Sprint(p.Name, ":", p.Rows) }),
			pg.Each(t.AgeColumns, func(c discover.AgeColumn) string { return c.Name + "/" + c.Unit }))
	})
	want := []string{
		"events 6200 [] [events_new:3100 events_old:3100] [day/ created_at/]",
		`sales."Order Items" 0 [b a] [] [created_at/ seen_at_ms/ms updated_at/]`,
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %q\nwant %q", got, want)
	}
	if s := discover.Schemas(tables); len(s) != 2 || s[0] != (discover.Schema{Name: "public", Tables: 1, Rows: 6200, Bytes: tables[0].Bytes}) {
		t.Errorf("schemas: %+v", s)
	}
}

func TestAges(t *testing.T) {
	t.Parallel()
	db := pgtest.Source(t)
	db.Exec(`
		CREATE TABLE small AS SELECT timestamptz '2024-01-01Z' + g * interval '1 hour' AS at, 1704067200000 + g * 3600000::bigint AS ms, 'x' AS note
		FROM generate_series(0, 399) g;
		INSERT INTO small (at) VALUES (NULL), ('infinity');
		CREATE TABLE large (at date, pad text) WITH (fillfactor = 10);
		INSERT INTO large SELECT current_date - g % 100, repeat('x', 300) FROM generate_series(1, 8000) g`)
	conn := db.Connect()
	ages := func(table, column, unit string) (h discover.Histogram, dated int64, err error) {
		h, err = discover.Ages(t.Context(), conn, model.TableName{Schema: "public", Name: table}, column, unit)
		for _, b := range h.Buckets {
			dated += b.Rows
		}
		return h, dated, err
	}
	for column, unit := range map[string]string{"at": "", "ms": "ms"} {
		h, dated, err := ages("small", column, unit)
		if err != nil || dated != 400 || h.Undated != 2 || h.Buckets[0].Rows != 10 || h.Buckets[0].From.Unix() != 1704067200 {
			t.Errorf("%s: %+v, %v", column, h, err)
		}
	}
	if h, dated, err := ages("large", "at", ""); err != nil || h.SampledPercent > 50 || dated < 6000 || dated > 10000 {
		t.Errorf("a sample of %v%% estimates %d of 8000 rows, %v", h.SampledPercent, dated, err)
	}
	for _, bad := range [][2]string{{"small", "note"}, {"small", "ms"}, {"small", `a"; --`}, {"absent", "at"}} {
		if _, _, err := ages(bad[0], bad[1], ""); !errors.Is(err, discover.ErrNoAgeColumn) {
			t.Errorf("%v gives %v", bad, err)
		}
	}
}
