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

func TestSuggestions(t *testing.T) {
	t.Parallel()
	db := pgtest.Source(t)
	db.Exec(`
		CREATE TABLE ci_builds (id bigint PRIMARY KEY, created_at timestamptz NOT NULL, started_at timestamptz, finished_at timestamptz);
		CREATE INDEX ON ci_builds (created_at);
		CREATE TABLE ci_steps (build_id int); CREATE TABLE other_steps (build_id int); CREATE TABLE traces (ci_build_id uuid);
		CREATE TABLE artifacts (ci_build_id int REFERENCES ci_builds); CREATE TABLE reviews (build int REFERENCES ci_builds ON DELETE SET NULL);
		CREATE TABLE notes (noteable_type text, noteable_id int); INSERT INTO notes VALUES ('Ci::Build', 1), ('Issue', 1);
		CREATE TABLE shop_order (id int PRIMARY KEY, placed date);
		CREATE TABLE django_content_type (id int, app_label text, model text); INSERT INTO django_content_type VALUES (7, 'shop', 'order');
		CREATE TABLE tagged (content_type_id int, object_id int); INSERT INTO tagged VALUES (7, 1);
		CREATE TABLE events (event_id text NOT NULL UNIQUE, received_ts bigint, wait_time int, byte_count bigint, taken bigint);
		INSERT INTO events SELECT g, 1700000000000 + g, 1700000000, 1700000000, 1700000000000000000 FROM generate_series(1, 50) g;
		CREATE TABLE edges (event_id text);
		CREATE TABLE history (itemid bigint, clock int, boot_time int); INSERT INTO history VALUES (1700000000, 1700000000, 42), (1700000000, 0, 42)`)
	conn := db.Connect()
	tables, err := discover.Tables(t.Context(), conn)
	pgtest.Must(t, err)
	suggestions, err := discover.Suggest(t.Context(), conn, tables, 20)
	pgtest.Must(t, err)
	got := map[string]string{}
	for _, s := range suggestions {
		got[s.Name] = fmt.Sprint(pg.Each(s.AgeColumns, func(c discover.AgeColumn) string { return c.Name + "/" + c.Unit }), s.UniqueIndex, s.Owned, s.Pointing, s.References)
	}
	for table, want := range map[string]string{
		"ci_builds":  "[finished_at/ created_at/ started_at/]ci_builds_pkey[artifacts] [reviews] [{ci_steps [build_id]  [] } {notes [noteable_id]  [] noteable_type = 'Ci::Build'}]",
		"shop_order": "[placed/]shop_order_pkey[] [] [{tagged [object_id]  [] content_type_id = 7}]",
		"events":     "[received_ts/ms taken/ns]events_event_id_key[] [] [{edges [event_id]  [event_id] }]",
		"history":    "[clock/s][] [] []",
	} {
		if got[table] != want {
			t.Errorf("%s:\n got %s\nwant %s", table, got[table], want)
		}
	}
}
