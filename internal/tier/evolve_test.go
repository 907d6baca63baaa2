package tier_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
)

const paths = `SELECT path FROM pgstow.tier_files ORDER BY 1`

func folderOf(a *tiertest.Archive) string { return strings.TrimPrefix(a.Store.URL, "file://") }

// seen describes the table as the catalog shows it: its own fields, and how many snapshots it keeps.
func seen(t *testing.T, a *tiertest.Archive) string {
	t.Helper()
	text, err := os.ReadFile(strings.TrimPrefix(a.Value(`SELECT metadata_location FROM pgstow.iceberg_tables`), "file://"))
	a.Must(err)
	return a.Value(`
		SELECT string_agg(concat_ws(' ', f ->> 'id', f ->> 'name', f ->> 'type'), '; ' ORDER BY (f ->> 'id')::int), jsonb_array_length(m -> 'snapshots')
		FROM (SELECT $1::text::jsonb) AS metadata (m), jsonb_array_elements(m -> 'schemas') s, jsonb_array_elements(s -> 'fields') f
		WHERE s -> 'schema-id' = m -> 'current-schema-id' AND (f ->> 'id')::int < 10000 GROUP BY m`, string(text))
}

func TestTheCatalogFollowsMigrations(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, "id int PRIMARY KEY, price numeric(6,2), n int")
	a.Add(day(1), `VALUES (1, 1.25, 7)`)
	a.Add(day(40), `VALUES (2, -9999.99, 8)`)
	a.Tier(day(50))
	for _, step := range []struct {
		change, want string
		rewrites     bool
	}{
		{"ALTER id TYPE bigint, ADD u uuid", "1 id long; 2 price decimal(6, 2); 3 n int; 4 u string|3", false},
		{"RENAME price TO cost", "1 id long; 2 cost decimal(6, 2); 3 n int; 4 u string|4", false},
		{"ALTER cost TYPE numeric(16,2)", "1 id long; 2 cost decimal(16, 2); 3 n int; 4 u string|5", false},
		{"ALTER cost TYPE numeric(8,4)", "1 id long; 2 cost decimal(18, 4); 3 n int; 4 u string|1", true},
		{"ALTER n TYPE numeric(3,1)", "1 id long; 2 cost decimal(18, 4); 3 n decimal(11, 1); 4 u string|1", true},
		{"ALTER cost TYPE numeric(3,0)", "1 id long; 2 cost decimal(18, 4); 3 n decimal(11, 1); 4 u string|2", false},
		{"RENAME u TO v", "1 id long; 2 cost decimal(18, 4); 3 n decimal(11, 1); 4 v string|3", false},
		{"ADD u date", "1 id long; 2 cost decimal(18, 4); 3 n decimal(11, 1); 4 v string; 5 u date|1", true},
		{"ALTER u TYPE timestamp", "1 id long; 2 cost decimal(18, 4); 3 n decimal(11, 1); 4 v string; 5 u__old1 date; 6 u timestamp|1", true},
	} {
		before := a.Value(paths)
		a.Alter(step.change)
		a.Tier(day(50))
		if got := seen(t, a); got != step.want || (a.Value(paths) != before) != step.rewrites {
			t.Errorf("after %s: %s, want %s; the files were written again: %v", step.change, got, step.want, a.Value(paths) != before)
		}
		expectTidy(t, a, 2)
	}
	if got := history(t, a, "select=cost,n"); got != `{"cost":1.25,"n":7}`+"\n"+`{"cost":-9999.99,"n":8}`+"\n" {
		t.Errorf("the values are now %s", got)
	}

	a.Rename(model.TableName{Schema: "sales", Name: "deals"})
	a.Must(a.Maintain(t.Context()))
	a.Expect(`SELECT table_namespace, table_name FROM pgstow.iceberg_tables JOIN pgstow.iceberg_namespace_properties ON namespace = table_namespace`, "app__sales|deals")
	sequence := a.Value(`SELECT sequence FROM pgstow.tier_tables`)
	a.Tier(day(50))
	a.Expect(`SELECT sequence FROM pgstow.tier_tables`, sequence)
	a.Must(os.Remove(strings.TrimPrefix(a.Value(`SELECT metadata_location FROM pgstow.iceberg_tables`), "file://")))
	if report, err := a.Verify(t.Context()); report.Lost != 2 || err != nil {
		t.Errorf("without its metadata, verify gives %+v, %v", report, err)
	}
	a.Tier(day(50))
	expectTidy(t, a, 2)
}

func TestRowsThatLeftUnderAWiderDecimalFitTheirFile(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, "id int PRIMARY KEY, price numeric(4,1)")
	a.Add(day(1), `VALUES (1, -123456.789), (2, 'NaN'), (3, 0.5)`)
	a.Tier(day(2))
	if got := seen(t, a); got != "1 id int; 2 price decimal(9, 3)|1" {
		t.Errorf("got %s", got)
	}
}

// The files in testdata were written by the first release.
func TestFilesOfTheFirstFormatAreRewrittenAndThenListed(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, "id int PRIMARY KEY, u uuid, doc jsonb, price numeric(8,2)")
	contents := map[string][]byte{}
	for n := 1; n <= 2; n++ {
		content, err1 := os.ReadFile(fmt.Sprintf("testdata/format1-%d.parquet", n))
		summary, err2 := os.ReadFile(fmt.Sprintf("testdata/format1-%d.json", n))
		name := fmt.Sprintf("stow_source=app/stow_table=events/stow_date=2024-01-0%d/old.parquet", n)
		path := filepath.Join(folderOf(a), name)
		a.Must(errors.Join(err1, err2, os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, content, 0o600)))
		a.Exec(`INSERT INTO pgstow.tier_files (path, table_id, rows, bytes, sha256, bounds, groups, footer)
			SELECT $1, $2, rows, bytes, sha256, bounds, groups, footer FROM jsonb_populate_record(NULL::pgstow.tier_files, $3)`, name, a.Table.ID, json.RawMessage(summary))
		contents[path] = content
	}
	a.Add(day(3), `VALUES (5, NULL::uuid, NULL::jsonb, 5.50)`)
	want := history(t, a, "")
	if !strings.Contains(want, `"id":4,"u":"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a14","doc":{"n":4},"price":4.2345}`) {
		t.Fatalf("the old files are read as %s", want)
	}

	first := filepath.Join(folderOf(a), "stow_source=app/stow_table=events/stow_date=2024-01-01/old.parquet")
	a.Must(os.WriteFile(first, contents[first][:100], 0o600))
	if err := a.Move(t.Context(), day(9)); !errors.Is(err, parquetfile.ErrDamaged) {
		t.Errorf("with a damaged file, tiering gives %v", err)
	}
	a.Expect(`SELECT count(*), count(*) FILTER (WHERE outdated), (SELECT count(*) FROM pgstow.iceberg_tables) FROM pgstow.tier_files`, "3|1|0")
	a.Must(os.WriteFile(first, contents[first], 0o600))
	a.Must(a.Maintain(t.Context()))
	if got := history(t, a, ""); got != want || seen(t, a) != "1 id int; 2 u string; 3 doc string; 4 price decimal(10, 4)|1" {
		t.Errorf("afterwards the table is %s, with:\n%s", seen(t, a), got)
	}
	expectTidy(t, a, 3)
}

func TestAPurgeLeavesNeitherRowsNorBoundsInTheStore(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, "id int PRIMARY KEY, name text")
	a.Add(day(1), `VALUES (1, 'anna'), (2, 'zoe-the-purged')`)
	a.Add(day(2), `VALUES (3, 'bert')`)
	a.Tier(day(9))
	before, err := filepath.Glob(folderOf(a) + "/_pgstow/app/*/metadata/*")
	a.Must(errors.Join(err, a.Purge(t.Context(), model.Condition{SQL: "id = 2"})))
	for _, path := range before { // They are compressed, so no search for the name would tell.
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s is still there", path)
		}
	}
	copies, _ := filepath.Glob(folderOf(a) + "/_pgstow/app/*.json")
	if text, err := os.ReadFile(copies[0]); len(before) != 6 || err != nil || strings.Contains(string(text), "zoe") || !strings.Contains(string(text), "anna") {
		t.Errorf("there were %d objects of metadata, and the copy of the manifest is %s, %v", len(before), text, err)
	}
	expectTidy(t, a, 2)
}
