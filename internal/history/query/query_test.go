package query_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/history/query"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier/objectstore/s3test"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
)

func line(row parquetfile.Row) string { return string(bytes.Join(row, []byte("|"))) }

func parse(t *testing.T, a *tiertest.Archive, rules access.Rows, text string) query.Query {
	t.Helper()
	q, err := query.Parse(a.Table, rules, text)
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return q
}

func page(t *testing.T, a *tiertest.Archive, query string) query.Page {
	t.Helper()
	p, err := parse(t, a, access.Rows{}, query).Page(t.Context(), a.Pool, a.Store)
	if err != nil {
		t.Fatalf("%s: %v", query, err)
	}
	return p
}

// paged follows the cursors to the end, and prints the rows as psql -At does.
func paged(t *testing.T, a *tiertest.Archive, rules access.Rows, query string) (rows string, alerting bool) {
	t.Helper()
	var lines []string
	for cursor := ""; ; {
		p, err := parse(t, a, rules, query+"&cursor="+cursor).Page(t.Context(), a.Pool, a.Store)
		if err != nil {
			t.Fatalf("%s: %v", query, err)
		}
		lines, alerting = append(lines, pg.Each(p.Rows, line)...), alerting || p.Alerting
		if cursor = p.Next; cursor == "" {
			return strings.Join(lines, "\n"), alerting
		}
	}
}

func all(t *testing.T, a *tiertest.Archive, rules access.Rows, query string) (rows string, alerting bool) {
	t.Helper()
	conn, err := pg.Connect(t.Context(), a.URL, nil)
	a.Must(err)
	defer pg.Close(conn)
	var lines []string
	alerting, err = parse(t, a, rules, query).All(t.Context(), conn, a.Store, func(row parquetfile.Row) error {
		lines = append(lines, line(row))
		return nil
	})
	if err != nil {
		t.Fatalf("%s: %v", query, err)
	}
	return strings.Join(lines, "\n"), alerting
}

// Random queries must give what plain SQL gives on a copy of the rows, wherever the rows are.
func TestEveryTierAnswersAsSQLDoes(t *testing.T) {
	t.Parallel()
	filters := [][2]string{
		{"", "true"}, {"b=eq.3", "b = 3"}, {"a=in.(0,2)", "a IN (0, 2)"}, {"a=gte.1&a=lt.2", "a = 1"}, {"at=is.null", "at IS NULL"},
		{"at=gt.2020-01-04", "at > '2020-01-04'"}, {"at=lte.2020-01-03", "at <= '2020-01-03'"}, {"name=neq.a", "name <> 'a'"},
		{"name=like.*b*", "name LIKE '%b%'"}, {"name=gt.a", "name > 'a'"}, {"name=eq.B", "name = 'B'"}, {"price=not.gte.2", "NOT price >= 2"},
		{"price=eq.1.0", "price = 1"}, {"a=in.()", "false"}, {"_stow_archived_at=gte.2024-01-03", "_stow_archived_at >= '2024-01-03'"},
	}
	sorts := [][2]string{{"", ""}, {".desc", " DESC"}, {".nullsfirst", " NULLS FIRST"}, {".desc.nullslast", " DESC NULLS LAST"}}
	for name, key := range map[string]string{"one column": ", PRIMARY KEY (b)", "two columns": ", PRIMARY KEY (a, b)", "keyless": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := tiertest.New(t, nil, "n int, a int, b int, at date, name text, price numeric(5,2)"+key)
			rows := func(day int) string { // Keys repeat from day to day, and the ages of the days overlap.
				return fmt.Sprintf(`SELECT %d * 100 + g, nullif(g %% 4, 3 + %[1]d / 9), g, date '2020-01-01' + nullif(g %% 4, %[1]d %% 5) + %[1]d,
					(ARRAY['a', 'B', 'ab', ''])[g %% 5], CASE WHEN g = %[1]d * 4 THEN 'NaN' ELSE nullif(g %% 4, 0)::numeric END FROM generate_series(1, 12) g`, day)
			}
			for day := 1; day <= 5; day++ {
				a.Add(tiertest.Day(day), rows(day))
			}
			a.Exec(`SET pgstow.writer = on; UPDATE ` + a.Table.Cold() + ` SET _stow_hidden = true WHERE n = 205;
				INSERT INTO ` + a.Table.Live() + ` ` + rows(9) + `; CREATE TABLE truth AS TABLE app.events`)
			random := rand.New(rand.NewPCG(1, 2))
			for _, tiered := range []int{1, 4, 6} {
				a.Tier(tiertest.Day(tiered))
				for range 16 {
					filter, state := filters[max(0, random.IntN(len(filters)+5)-5)], "_stow_state <> 'live'"
					query := fmt.Sprintf("select=n,name,_stow_state&%s&order=", filter[0])
					var order []string
					for _, column := range [][]string{{"a", "b"}, {"b"}, {"at"}, {"at", "name"}, {"name", "price"}, {"price"}}[random.IntN(6)] {
						sort := sorts[random.IntN(len(sorts))]
						query, order = query+column+sort[0]+",", append(order, column+sort[1])
					}
					// Ties go by the key and then by arrival, which n follows, in the direction of the last column.
					query = strings.TrimSuffix(query, ",")
					for _, column := range append(a.Table.Shape.Key, "n") {
						order = append(order, column+map[bool]string{true: " DESC"}[strings.Contains(order[len(order)-1], "DESC")])
					}
					if random.IntN(2) == 0 {
						query, state = query+"&_stow_state=in.(live,archived)", "true"
					}
					want := a.Value("SELECT n, name, _stow_state FROM truth WHERE " + filter[1] + " AND " + state + " ORDER BY " + strings.Join(order, ","))
					if got, _ := paged(t, a, access.Rows{}, fmt.Sprint(query, "&limit=", 2+random.IntN(12))); got != want {
						t.Fatalf("pages of %s, tiered before day %d:\n%s\nwant:\n%s", query, tiered, got, want)
					}
					if got, _ := all(t, a, access.Rows{}, query); got != want {
						t.Fatalf("all of %s, tiered before day %d:\n%s\nwant:\n%s", query, tiered, got, want)
					}
				}
			}
		})
	}
}

func TestRowRulesBindBothTiers(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, "id int PRIMARY KEY, tenant int, note text")
	a.Add(tiertest.Day(1), `VALUES (1, 1, 'plain'), (2, 2, 'plain'), (3, 1, 'a secret'), (4, 1, 'vip'), (5, 2, 'vip')`)
	rules := access.Rows{
		Allow: [][]access.Rule{{{Field: "tenant", Op: access.Equals, Value: "1"}}},
		Block: []access.Rule{{Field: "note", Op: access.Contains, Value: "secret"}},
		Alert: []access.Rule{{Field: "note", Op: access.Equals, Value: "vip"}},
	}
	for _, tiered := range []int{1, 2} {
		a.Tier(tiertest.Day(tiered))
		for _, read := range []func(*testing.T, *tiertest.Archive, access.Rows, string) (string, bool){paged, all} {
			if rows, alerting := read(t, a, rules, "select=id"); rows != "1\n4" || !alerting {
				t.Errorf("got %q, alerting %v", rows, alerting)
			}
			if rows, alerting := read(t, a, rules, "select=id&id=neq.4"); rows != "1" || alerting {
				t.Errorf("without the marked row, got %q, alerting %v", rows, alerting)
			}
		}
		if p, err := parse(t, a, rules, "limit=1").Page(t.Context(), a.Pool, a.Store); p.Alerting || p.Next == "" {
			t.Errorf("the row after the page raised the alert: %+v, %v", p, err)
		}
	}
	rules.Allow[0][0].Value = "one"
	if _, err := parse(t, a, rules, "").Page(t.Context(), a.Pool, a.Store); !errors.Is(err, query.ErrBadRule) {
		t.Errorf("a rule that cannot be judged gives %v", err)
	}
}

func TestPagingSurvivesRowsThatMoveBetweenPages(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, "id int PRIMARY KEY")
	a.Add(tiertest.Day(1), `VALUES (1), (2), (4)`)
	a.Exec(`INSERT INTO ` + a.Table.Live() + ` VALUES (2), (3)`)
	const query = "select=id&_stow_state=neq.deleted&limit=3"
	first := page(t, a, query)
	a.Exec(`DELETE FROM ` + a.Table.Live())
	a.Add(tiertest.Day(2), `VALUES (2), (3)`)
	a.Tier(tiertest.Day(3))
	if got := fmt.Sprint(pg.Each(append(first.Rows, page(t, a, query+"&cursor="+first.Next).Rows...), line)); got != "[1 2 2 3 4]" {
		t.Errorf("got %s", got)
	}
}

func TestOnlyFilesAndGroupsThatCanMatchAreFetched(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	a := tiertest.New(t, server.Config, "id int PRIMARY KEY, at timestamptz, code text")
	for day, ids := range []string{"1, 100", "101, 70000", "70001, 70100"} { // The second file has two groups.
		a.Add(tiertest.Day(day+1), `SELECT g, to_timestamp(g), 'c' || to_char(g, 'FM00000') FROM generate_series(`+ids+`) g`)
	}
	a.Tier(tiertest.Day(9))
	var gets atomic.Int32
	server.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) { gets.Add(1); next.ServeHTTP(w, r) })
	deep := page(t, a, "id=gt.69000&limit=1").Next
	for query, want := range map[string]struct {
		first string
		gets  int32 // One for each footer and each group.
	}{
		"id=eq.69999": {"69999", 2}, "id=in.(5,70050)": {"5", 4}, "id=eq.0": {"", 0}, "at=is.null": {"", 0}, "code=eq.c00007": {"7", 2},
		"at=gte.1970-01-01T19:26:41Z": {"70001", 2}, "limit=5": {"1", 2}, "order=id.desc&limit=5": {"70100", 2}, "limit=5&cursor=" + deep: {"69002", 2},
	} {
		gets.Store(0)
		if got := append(pg.Each(page(t, a, "select=id&"+query).Rows, line), "")[0]; got != want.first || gets.Load() != want.gets {
			t.Errorf("%s: began with %q after %d requests, want %+v", query, got, gets.Load(), want)
		}
	}
}

func TestADeepPageReadsAsFewRowsAsTheFirst(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, "tenant int, id int, at timestamptz, PRIMARY KEY (tenant, id)")
	a.Add(tiertest.Day(1), `SELECT 1, g, to_timestamp(g) FROM generate_series(1, 20000) g`)
	a.Add(tiertest.Day(40), `SELECT 1, g, to_timestamp(g) FROM generate_series(20001, 40000) g`)
	a.Exec(`ANALYZE`)
	for _, order := range []string{"", "order=tenant.desc,id.desc", "order=at", "order=at.desc", "at=gte.1970-01-01"} {
		cursor := page(t, a, order+"&limit=10000").Next
		q := parse(t, a, access.Rows{}, order+"&limit=10&cursor="+cursor)
		if read := query.RowsRead(t, q, a.Pool); read < 11 || read > 50 {
			t.Errorf("with %q, a page of 10 after 10,000 rows read %d", order, read)
		}
	}
}

func TestAPageOfLargeRowsEndsEarly(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, "id int PRIMARY KEY, body text")
	a.Add(tiertest.Day(1), `SELECT g, repeat('x', 7000000) FROM generate_series(1, 4) g`)
	for _, tiered := range []int{1, 2} {
		a.Tier(tiertest.Day(tiered))
		first := page(t, a, "")
		if rest := page(t, a, "cursor="+first.Next); len(first.Rows) != 2 || len(rest.Rows) != 2 || rest.Next != "" {
			t.Errorf("pages of %d and %d rows", len(first.Rows), len(rest.Rows))
		}
	}
}

func TestBadQueriesNameTheirField(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, `id int PRIMARY KEY, at timestamptz, doc json, name text, "order" int`)
	a.Add(tiertest.Day(1), `VALUES (1, now(), '{}'::json, repeat('long', 2000), 1), (2, now(), '{}', 'x''; DROP TABLE events; --', 2)`)
	injection := url.QueryEscape("x'; DROP TABLE events; --")
	for text, field := range map[string]string{
		"nope=eq.1": "nope", "ID=eq.1": "ID", "id=1": "id", "id=eq": "id", "id=between.1": "id", "id=eq.x": "id", "id=eq.99999999999": "id",
		"id=eq." + injection: "id", "id=in.1,2": "id", "id=in.(1,x)": "id", `name=in.("a)`: "name", "id=is.true": "id", "id=is." + injection: "id",
		"at=gte.2024-13-01": "at", "doc=eq.{}": "doc", `name=like.a\`: "name", "name=eq.%00": "name", "name=eq.%ff": "name", "%zz": "filter",
		"select=" + injection: "select", "select=id,": "select", "select=id&select=at": "select", "order=" + injection: "order",
		"order=id.up": "order", "order=doc": "order", "order=eq.1": "order", "order=name&limit=1": "order", "_stow_id=eq.1": "_stow_id",
		"limit=0": "limit", "limit=10001": "limit", "limit=" + injection: "limit", "cursor=" + injection: "cursor",
		"order=at&cursor=" + page(t, a, "limit=1").Next: "cursor", strings.Repeat("id=eq.1&", 33): "id",
		"id=in.(" + strings.Repeat("1,", 1000) + "1)": "id", strings.Repeat("x", 70000): "filter",
	} {
		q, err := query.Parse(a.Table, access.Rows{}, text)
		if err == nil {
			_, err = q.Page(t.Context(), a.Pool, a.Store)
		}
		if fault, ok := errors.AsType[*query.FieldError](err); !ok || fault.Field != field || strings.Contains(fault.Message, "SELECT") {
			t.Errorf("%.60s: got %v, want a fault in %s", text, err, field)
		}
	}
	for _, query := range []string{"name=eq." + injection, `"order"=eq.2`, `name=in.("a,b","x'; DROP TABLE events; --")`, "name=ilike.X*"} {
		if got, _ := paged(t, a, access.Rows{}, `select="order"&order="order".desc&`+query); got != "2" {
			t.Errorf("%s: got %q", query, got)
		}
	}
}
