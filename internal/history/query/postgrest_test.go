package query_test

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/history/query"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
)

func escaped(text string) string {
	key, value, _ := strings.Cut(text, "=")
	return url.QueryEscape(key) + "=" + url.QueryEscape(value)
}

func documents(t *testing.T) *tiertest.Archive {
	a := tiertest.New(t, nil, `id int PRIMARY KEY, name text, tags text[], doc jsonb, loose json, during int4range, "or" int, "offset" int`)
	for day := range 3 {
		a.Add(tiertest.Day(day+1), fmt.Sprintf(`
			SELECT g, (ARRAY['fat cats', 'a,b', 'Rats (two)'])[g %% 4], ARRAY['t' || g %% 2, 't' || g %% 3], doc, doc::json, int4range(g, g + 3), g, g
			FROM generate_series(%d * 4 + 1, %[1]d * 4 + 4) g,
			     jsonb_build_object('n', g, 'to', jsonb_build_object('city', (ARRAY['Oslo', ''])[g %% 3]), 'list', jsonb_build_array(g, 'x')) doc`, day))
	}
	a.Exec(`CREATE TABLE truth AS TABLE app.events`)
	a.Tier(tiertest.Day(3)) // The last four rows stay in PostgreSQL.
	return a
}

func TestPostgRESTFiltersAndCountsMeanWhatSQLDoes(t *testing.T) {
	t.Parallel()
	a := documents(t)
	rules := access.Rows{Block: []access.Rule{{Field: "id", Op: access.Equals, Value: "6"}}}
	for filter, sql := range map[string]string{
		"or=(id.lt.3,id.gt.10)":                            "id < 3 OR id > 10",
		"not.or=(id.gt.9,id.eq.2)":                         "NOT (id > 9 OR id = 2)",
		"and=(id.gt.1, or(id.not.gt.3,not.and(id.lt.12)))": "id > 1 AND (id <= 3 OR id = 12)",
		`or=(name.eq."a,b",name.in.("Rats (two)",x))`:      "name IN ('a,b', 'Rats (two)')",
		"or=(id.eq.6,id.eq.7)":                             "id = 7",
		"or=eq.9":                                          "id = 9",
		"offset=lt.3":                                      "id < 3",
		"id=gte.1":                                         "true",
		"id=eq(any).{1,9}":                                 "id IN (1, 9)",
		"name=like(any).{f*,R*}":                           "name ~ '^[fR]'",
		"name=ilike(all).{*AT*,r*}":                        "name ~ '^R'",
		"name=imatch.^r":                                   "name ~* '^r'",
		"name=isdistinct.a,b":                              "name IS DISTINCT FROM 'a,b'",
		"name=isdistinct.null":                             "name IS NOT NULL",
		"name=fts(english).cat":                            "name = 'fat cats'",
		"name=wfts(english).rat or cat":                    "name ~ 'ats'",
		"tags=cs.{t0,t1}":                                  "tags @> '{t0,t1}'",
		"tags=cd.{t0}":                                     "tags <@ '{t0}'",
		"or=(tags.ov.{t2,t9},id.eq.1)":                     "tags && '{t2}' OR id = 1",
		"tags->>1=eq.t2":                                   "tags[2] = 't2'",
		"during=sl.[6,7)":                                  "during << '[6,7)'",
		"during=adj.[0,2)":                                 "during -|- '[0,2)'",
		`doc=cs.{"n":5}`:                                   "id = 5",
		"doc->to->>city=eq.Oslo":                           "id % 3 = 1",
		"doc->to->>city=is.null":                           "id % 3 = 0",
		"loose->n=gt.9":                                    "id > 9",
		"or=(doc->list->>0.eq.2,loose->list->-2.in.(11,3))": "id IN (2, 3, 11)",
	} {
		text, truth := "select=id&"+escaped(filter), " FROM truth WHERE id <> 6 AND ("+sql+")"
		want := a.Value("SELECT id" + truth + " ORDER BY id")
		if got, _ := paged(t, a, rules, text+"&limit=5"); got != want || want == "" {
			t.Errorf("%s gives %q, want %q", filter, got, want)
		}
		if count, err := parse(t, a, rules, text+"&limit=1").Count(t.Context(), a.Pool, a.Store); fmt.Sprint(count) != a.Value("SELECT count(*)"+truth) {
			t.Errorf("%s counts %d, %v", filter, count, err)
		}
	}
}

func TestSelectAndOffset(t *testing.T) {
	t.Parallel()
	a := documents(t)
	const (
		selected = `select=key:id,id::text,doc->to->>city,doc->to,first:doc->list->0,last:loose->list->>-1,tags->>0,doc->>absent,past:doc->list->2`
		inSQL    = `SELECT id, id, doc->'to'->>'city', doc->'to', doc->'list'->0, loose->'list'->>-1, tags[1], NULL, NULL FROM truth`
	)
	for _, offset := range []int{0, 3, 7, 11, 12, 50} {
		text := fmt.Sprint(escaped(selected), "&order=id.desc&limit=3&offset=", offset)
		want := a.Value(fmt.Sprint(inSQL, " ORDER BY 1 DESC LIMIT 3 OFFSET ", offset))
		exported, _ := all(t, a, access.Rows{}, text)
		if got := strings.Join(pg.Each(page(t, a, text).Rows, line), "\n"); got != want || exported != want {
			t.Errorf("from %d:\n%s\nexported:\n%s\nwant:\n%s", offset, got, exported, want)
		}
	}
	q := parse(t, a, access.Rows{}, escaped(selected))
	const want = `{"key":2,"id":"2","city":"","to":{"city":""},"first":2,"last":"x","tags":"t0","absent":null,"past":null}`
	if got := string(q.JSON()(nil, page(t, a, escaped(selected)+"&id=eq.2").Rows[0])); got != want {
		t.Errorf("got %s", got)
	}
}

func TestWhatIsNotUnderstoodIsRefused(t *testing.T) {
	t.Parallel()
	a := documents(t)
	for text, field := range map[string]string{
		"and=id.eq.1": "and", "and=()": "and", "and=(id.eq.1": "and", "and=(nope.eq.1)": "and", "and=(id.eq.x)": "id", "and=(id)": "id",
		"and=" + strings.Repeat("(and", 8) + "(id.eq.1" + strings.Repeat(")", 9): "and", "and=(" + strings.Repeat("id.eq.1,", 32) + "id.eq.1)": "id",
		"id->a=eq.1": "id", "doc->>a->b=eq.1": "doc", "doc->a=eq.word": "doc", "id=cs.{1}": "id", "id=neq(any).{1}": "id", "id=eq(any).1": "id",
		"name=match.(": "name", "name=fts.two words": "name", "name=fts(klingon).a": "name", "items.limit=1": "items.limit", "columns=id": "columns",
		"select=id,id:name": "select", "select=id::int": "select", "select=items(*)": "select", "select=id.sum()": "select", "order=doc->n": "order",
		"offset=-1": "offset", "offset=100001": "offset",
	} {
		q, err := query.Parse(a.Table, access.Rows{}, escaped(text))
		if err == nil {
			_, err = q.Page(t.Context(), a.Pool, a.Store)
		}
		if fault, ok := errors.AsType[*query.FieldError](err); !ok || fault.Field != field {
			t.Errorf("%.60s: got %v, want a fault in %s", text, err, field)
		}
	}
}
