//go:build engines

package engines

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/exports"
	"github.com/pgstow/pgstow/internal/history/query"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
)

// Values grow with the id, so that bounds rule files and row groups out, and cross zero. Each column has NULLs.
const (
	everyType = `id int PRIMARY KEY, at timestamptz, small smallint, big bigint, flag boolean, price numeric(9,2), mid numeric(14,3), wide numeric(30,4),
		free numeric, f4 real, f8 float8, day date, local timestamp, u uuid, raw bytea, kind text, code varchar(12), doc jsonb, tags text[], "odd name" text`
	everyValue = `SELECT g, v.* FROM generate_series(%d, %d) g LEFT JOIN LATERAL (
		SELECT to_timestamp(1.6e9 + g * 1.000001), (g / 10 - 3000)::smallint, (g - 200) * 100000000::bigint, g %% 3 = 0, (g - 30000) * 0.01, (g - 300) * 1.001,
		       ((g - 66000) * 1e20 + 0.5)::numeric(30,4), g * 0.5, (g * 0.25)::real, g / 7.0::float8, date '1950-01-01' + g, timestamp '1969-12-31' + g * interval '2.5 s',
		       (lpad(to_hex(g * 60000::bigint), 8, '0') || right(md5(g::text), 24))::uuid, int4send(g), (ARRAY['call', 'é''t', '', 'sms'])[g %% 4 + 1],
		       'c' || lpad(g::text, 6, '0'), jsonb_build_object('n', g), ARRAY['a', 'b' || g %% 5], repeat('long ', g %% 60)%s
		WHERE g %% 11 > 0) v ON true`
)

// history is a tiered table shop.orders, and a plain table truth that has the same rows.
type history struct {
	*tiertest.Archive
	t *testing.T
	// types is what Iceberg should call each column's type.
	types map[string]string
	// local puts this test's addresses in a recipe.
	local *strings.Replacer
}

func newHistory(t *testing.T, store *model.ObjectStore) *history {
	a := tiertest.New(t, store, everyType)
	a.Exec(`CREATE TABLE truth (LIKE events); UPDATE pgstow.mirrors SET view_schema = 'shop', view_table = 'orders';
		CREATE SCHEMA shop; ALTER VIEW app.events SET SCHEMA shop; ALTER VIEW shop.events RENAME TO orders`)
	a.Table.ViewName = model.TableName{Schema: "shop", Name: "orders"}
	role := "lake_" + a.Name
	a.Exec(strings.ReplaceAll(recipe(t, "Reading tiered rows"), " lake", " "+role))
	h := &history{Archive: a, t: t, types: map[string]string{
		"id": "int", "at": "timestamptz", "small": "int", "big": "long", "flag": "boolean", "price": "decimal(9,2)", "mid": "decimal(14,3)", "wide": "decimal(30,4)",
		"free": "string", "f4": "float", "f8": "double", "day": "date", "local": "timestamp", "u": "string", "raw": "binary", "kind": "string", "code": "string",
		"doc": "string", "tags": "string", "odd name": "string",
	}}
	h.local = strings.NewReplacer("archive.example:5432/history", a.Server.Addr()+"/"+a.Name, "//lake:", "//"+role+":", "=lake", "="+role,
		"https://s3.example", cmp.Or(a.Store.Endpoint, "http://127.0.0.1:1"))
	h.add(1, 1, 500, "")
	h.add(2, 501, 67000, "") // Two row groups.
	h.add(40, 67001, 67500, "")
	return h
}

func (h *history) add(day, first, last int, more string) {
	h.Exec(`INSERT INTO truth ` + fmt.Sprintf(everyValue, first, last, more))
	h.Add(tiertest.Day(day), fmt.Sprintf(`SELECT * FROM truth WHERE id BETWEEN %d AND %d`, first, last))
	h.Tier(tiertest.Day(day + 1))
}

func (h *history) alter(change string, types map[string]string) {
	h.Alter(change)
	h.Exec(`ALTER TABLE truth ` + change)
	maps.Copy(h.types, types)
}

// export makes a Parquet export as the API does, and gives its path.
func (h *history) export() string {
	ctx := h.t.Context()
	e, err := exports.Create(ctx, h.Pool, exports.Export{Table: access.Table{Source: "app", Name: h.Table.Name}, Format: exports.Parquet}, time.Hour)
	h.Must(err)
	h.Must(exports.Maker{DB: h.Pool, Explain: func(_ exports.Export, err error) string { return err.Error() },
		Find: func(context.Context, exports.Export) (exports.Origin, error) {
			q, err := query.Parse(h.Table, access.Rows{}, "")
			return exports.Origin{Query: q, ArchiveURL: h.URL, Store: h.Store}, err
		}}.Drain(ctx))
	e, err = exports.Get(ctx, h.Pool, e.ID)
	content, readErr := io.ReadAll(exports.Content(ctx, h.Pool, e))
	path := filepath.Join(h.t.TempDir(), "export.parquet")
	h.Must(errors.Join(err, readErr, os.WriteFile(path, content, 0o600)))
	return path
}

// questions gives filters on every column, with what PostgreSQL answers. Their values come from rows in different files and row groups.
func (h *history) questions() (r request, totals []string) {
	r = request{Types: h.types}
	var aggregates []string
	for _, column := range slices.Sorted(maps.Keys(h.types)) {
		kind, name := h.types[column], pg.Ident(column)
		if kind == "int" || kind == "long" || strings.HasPrefix(kind, "decimal") {
			r.Sums = append(r.Sums, column)
		}
		if kind == "string" {
			name = `(` + name + `::text COLLATE "C")`
		}
		for op, id := range map[string]int{"=": 66501, "<": 29001, ">=": 67301, "null": 0} {
			f, test := filter{Column: column, Op: op}, name+" IS NULL"
			if op != "=" && op != "null" && (kind == "boolean" || kind == "binary") {
				continue
			} else if op != "null" {
				f.Value = h.Value(fmt.Sprintf(`SELECT %s FROM truth WHERE id >= %d AND %[1]s IS NOT NULL ORDER BY id LIMIT 1`, name, id))
				test = name + " " + op + " " + pg.Literal(f.Value)
			}
			r.Filters = append(r.Filters, f)
			aggregates = append(aggregates, fmt.Sprintf(`count(*) FILTER (WHERE %s) || '|' || coalesce(sum(id) FILTER (WHERE %[1]s), 0)`, test))
		}
	}
	return r, strings.Fields(h.Value(`SELECT concat_ws(' ', ` + strings.Join(aggregates, ", ") + `) FROM truth`))
}

// compare has each engine open the table in its way, and PostgreSQL judge what it read.
func (h *history) compare(stage string, engines []*engine, open func(*engine) string) {
	r, totals := h.questions()
	for _, e := range engines {
		if r.Code = open(e); r.Code == "" {
			continue
		}
		h.t.Run(stage+"/"+e.name, func(t *testing.T) {
			got, err := e.ask(r)
			if err != nil || len(got.Totals) != len(totals) {
				t.Fatalf("%d answers to %d filters: %v", len(got.Totals), len(totals), err)
			}
			for i, f := range r.Filters {
				if got.Totals[i] != totals[i] {
					t.Errorf("%+v: the count and the sum of the ids are %s, want %s", f, got.Totals[i], totals[i])
				}
			}
			for i, column := range r.Sums {
				if same := h.Value(`SELECT sum(`+pg.Ident(column)+`) = $1::text::numeric FROM truth`, got.Sums[i]); same != "t" {
					t.Errorf("the sum of %s is not %s", column, got.Sums[i])
				}
			}
			differing := h.Value(`
				WITH theirs AS (SELECT (jsonb_populate_record(NULL::truth, r || jsonb_build_object('doc', (r ->> 'doc')::jsonb))).* FROM jsonb_array_elements($1) r),
				     ours AS (SELECT * FROM truth WHERE id % 97 = 0)
				(TABLE theirs EXCEPT ALL TABLE ours) UNION ALL (TABLE ours EXCEPT ALL TABLE theirs) ORDER BY id LIMIT 4`, got.Rows)
			if differing != "" {
				t.Errorf("these rows differ:\n%s", differing)
			}
		})
	}
}

// follow compares the engines with PostgreSQL through the life of a table.
func (h *history) follow(engines []*engine) {
	table := func(e *engine) string { return e.openTable }
	h.compare("tiered", engines, table)

	h.alter("RENAME kind TO channel", map[string]string{"channel": "string"})
	delete(h.types, "kind")
	h.alter("ALTER id TYPE bigint, ALTER price TYPE numeric(16,2), ALTER mid TYPE numeric(18,3), ALTER wide TYPE numeric(36,4), ADD extra int",
		map[string]string{"id": "long", "price": "decimal(16,2)", "wide": "decimal(36,4)", "mid": "decimal(18,3)", "extra": "int"})
	h.add(41, 67501, 68000, ", g - 67600")
	h.compare("migrated", engines, table)

	h.alter("ALTER price TYPE numeric(24,2), ALTER mid TYPE numeric(20,5), ALTER small TYPE numeric(11,1), ADD kind int",
		map[string]string{"price": "decimal(24,2)", "mid": "decimal(20,5)", "small": "decimal(11,1)", "kind": "int"})
	h.add(42, 68001, 68200, ", g + 1, g % 7")
	const due = "id <= 500 OR id BETWEEN 67100 AND 67200"
	h.Must(h.Purge(h.t.Context(), model.Condition{SQL: due}))
	h.Exec(`DELETE FROM truth WHERE ` + due)
	h.compare("purged", engines, table)
}

func TestThroughTheCatalog(t *testing.T) {
	t.Parallel()
	h := newHistory(t, startMinIO(t).bucket("history", minio.MakeBucketOptions{}))
	engines := []*engine{startEngine(t, "pyiceberg", "python")}
	engines[0].openTable = h.local.Replace(recipe(t, "PyIceberg"))
	if chosen("trino") {
		engines = append(engines, startTrino(t, h.local))
	}
	h.follow(engines)
}

func TestFromTheFiles(t *testing.T) {
	t.Parallel()
	h := newHistory(t, nil)
	engines := []*engine{startEngine(t, "pyarrow", "python"), startDuckDB(t, h.local)}
	engines[0].openExport = "import pyarrow.dataset\norders = pyarrow.dataset.dataset(export)"
	if chosen("spark") {
		engines = append(engines, startSpark(t, h.local))
	}
	export := h.export()
	h.compare("exported", engines, func(e *engine) string { return fmt.Sprintf("export = %q\n%s", export, e.openExport) })
	h.follow(engines)
}
