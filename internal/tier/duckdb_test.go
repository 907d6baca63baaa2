//go:build duckdb

package tier_test

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
)

// duckDB builds the program in ./duckdb, and returns a way to query with it.
func duckDB(t *testing.T) func(t *testing.T, sql string) string {
	t.Helper()
	program := filepath.Join(t.TempDir(), "duckdb")
	build := exec.CommandContext(t.Context(), "go", "build", "-C", "duckdb", "-o", program)
	build.Env = append(os.Environ(), "CGO_ENABLED=1")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build DuckDB, which needs a C++ compiler: %v\n%s", err, out)
	}
	return func(t *testing.T, sql string) string {
		t.Helper()
		var problem bytes.Buffer
		command := exec.CommandContext(t.Context(), program, "SET timezone = 'UTC'; "+sql)
		command.Stderr = &problem
		out, err := command.Output()
		if err != nil {
			t.Fatalf("%s: %s", sql, &problem)
		}
		return strings.TrimSuffix(string(out), "\n")
	}
}

// manualView is the view that docs/scale.md tells users to make, pointed at a test's folder.
func manualView(t *testing.T, a *tiertest.Archive) string {
	t.Helper()
	manual, err := os.ReadFile("../../docs/scale.md")
	a.Must(err)
	view := regexp.MustCompile(`(?s)CREATE VIEW orders AS.*?;`).FindString(string(manual))
	return strings.NewReplacer("s3://history/pgstow", strings.TrimPrefix(a.Store.URL, "file://"), "=shop", "=app", "orders", "events").Replace(view)
}

func TestDuckDBReadsWhatPostgreSQLHeld(t *testing.T) {
	duck := duckDB(t)

	t.Run("rows and sums", func(t *testing.T) {
		a := tiertest.New(t, nil, "id bigint PRIMARY KEY, at timestamptz, kind text, amount numeric(12,2), wide numeric(30,4), doc jsonb, u uuid")
		a.Add(day(1), `SELECT g, to_timestamp(1.6e9 + g * 1.000001), (ARRAY['call', 'é'])[g % 3], nullif(g % 1000, 7) * 0.01 - 3, (g - 9) * 1e15 + 0.5000,
			jsonb_build_object('n', g), md5(g::text)::uuid FROM generate_series(1, 70000) g`)
		a.Exec(`CREATE TABLE truth AS SELECT *, NULL::int AS added FROM app.events WHERE id > 5`)
		a.Tier(day(2))
		a.Alter("ADD added int")
		a.Add(day(2), `SELECT g, NULL::timestamptz, 'sms', 1.50, 0.0000, '{}'::jsonb, NULL::uuid, g FROM generate_series(70001, 70010) g`)
		queries, want := []string{
			`SELECT kind, count(*)::text, sum(amount)::text, sum(wide)::text, sum(added)::text, min("at")::text, max("at")::text
			 FROM %s WHERE id > 5 GROUP BY kind ORDER BY kind`,
			`SELECT count(*)::text, md5(string_agg(concat(id, "at", kind, amount, wide, doc, u, added, _stow_state, _stow_archived_at), ',' ORDER BY id))
			 FROM %s WHERE _stow_state = 'archived'`,
		}, []string{}
		a.Exec(`INSERT INTO truth TABLE app.events`)
		for _, query := range queries {
			want = append(want, a.Value("SET timezone = 'UTC'; "+strings.Replace(query, "%s", "truth", 1)))
		}
		a.Tier(day(3))
		a.Must(a.Purge(t.Context(), model.Condition{SQL: "id <= 5"}))
		for i, query := range queries {
			if got := duck(t, manualView(t, a)+strings.Replace(query, "%s", "events", 1)); got != want[i] {
				t.Errorf("DuckDB:\n%s\nPostgreSQL:\n%s", got, want[i])
			}
		}
	})

	t.Run("types", func(t *testing.T) {
		a := tiertest.New(t, nil, tiertest.EveryType)
		a.Add(day(1), tiertest.EveryValue)
		a.Tier(day(2))
		for query, want := range map[string]string{
			`SELECT typeof(COLUMNS('^(id|at|small|flag|price|wide|free|f4|f8|day|local|u|raw|doc|stow_date)$')) FROM events LIMIT 1`: "BIGINT|" +
				"TIMESTAMP WITH TIME ZONE|INTEGER|BOOLEAN|DECIMAL(12,2)|DECIMAL(30,6)|VARCHAR|FLOAT|DOUBLE|DATE|TIMESTAMP|VARCHAR|BLOB|VARCHAR|DATE",
			`SELECT wide::text, free, day::text, local::text, hex(raw), stow_table FROM events WHERE id = 1`: "-123456789012345678901.000001|1.500|" +
				"2020-02-29|2020-02-29 23:59:59|00FF|events",
			`SELECT coalesce(_stow_exact ->> 'price', price::text), _stow_exact ->> 'day' FROM events WHERE id > 0 ORDER BY id`: "19.90|\nNaN|0044-03-15 BC",
		} {
			if got := duck(t, manualView(t, a)+query); got != want {
				t.Errorf("%s\ngot  %s\nwant %s", query, got, want)
			}
		}
		files := strings.TrimPrefix(a.Store.URL, "file://") + "/*/*/*/*.parquet"
		if got := duck(t, `SELECT decode(value) ->> 'table', decode(value) ->> '$.key[0]' FROM parquet_kv_metadata('`+files+`')`); got != "events|id" {
			t.Errorf("the footer describes %s", got)
		}
	})
}
