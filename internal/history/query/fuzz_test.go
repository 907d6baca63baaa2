package query

import (
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
)

var fuzzTable = archive.Table{AgeColumn: "at", Shape: model.Shape{Key: []string{"id"}, Columns: []model.Column{
	{ID: 1, Name: "id", Type: "bigint"}, {ID: 2, Name: "at", Type: "date"}, {ID: 3, Name: "order", Type: "text"},
	{ID: 4, Name: "doc", Type: "jsonb", OID: pgtype.JSONBOID},
}}}

// ourWords is every word that a query's SQL may hold, so none of it can be the caller's.
var ourWords = regexp.MustCompile(`^("(id|at|order|doc|_stow_(id|state|archived_at))"|\$\d+|::(bigint|date|text|timestamptz|jsonb|int|regconfig)|[ (),<=>~*@&|\[\]-]|` +
	`ANY|ALL|DISTINCT|FROM|(plain|phrase|websearch_)?to_ts(query|vector)|AND|OR|NOT|IN|IS|NULLS?|TRUE|FALSE|UNKNOWN|I?LIKE|ASC|DESC|FIRST|LAST|true|false)*$`)

func checkSQL(t *testing.T, q Query, err error) {
	t.Helper()
	if err != nil {
		if _, named := errors.AsType[*FieldError](err); !named {
			t.Fatalf("the error names no field: %v", err)
		}
		return
	}
	var s statement
	sql := s.wanted(q) + q.follows(&s, 0) + q.orderBy()
	for _, span := range q.spans() {
		sql += span(&s)
	}
	if !ourWords.MatchString(sql) || strings.Count(sql, "$") != len(s.args) || slices.ContainsFunc(s.args, func(arg string) bool { return !isText(arg) }) {
		t.Fatalf("unsafe SQL %s with %q", sql, s.args)
	}
}

func FuzzFilter(f *testing.F) {
	for _, seed := range []string{
		"id=eq.42&at=gte.2024-01-01&select=id,at&order=at.desc", `"order"=in.("a,b","c\"",d)&limit=5`, `"order"=not.like.*';--`,
		"at=is.null&id=in.()", `order="order".asc.nullsfirst,id`, `select="`, "id=eq.%00", "id=in.(", "=&&==",
		`or=(id.eq.1,not.and(at.is.null,"order".like(any).{a*,b},doc->a->>0.eq."x,y"))`, `doc->"';--"=cs.{}&select=x:doc->a::text,*&offset=3`, `"order"=wfts.a`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, query string) {
		q, err := Parse(fuzzTable, access.Rows{}, query)
		checkSQL(t, q, err)
	})
}

func FuzzCursor(f *testing.F) {
	start, err := Parse(fuzzTable, access.Rows{}, `select="order"&order="order".desc`)
	if err != nil {
		f.Fatal(err)
	}
	for _, after := range []string{`["a","1","2"]`, `[null,null,"2"]`, `["a","1",null]`, `["\u0000","';--","2"]`, `[]`, `[1]`} {
		f.Add(fmt.Sprintf(`{"o":%d,"a":%s}`, start.fingerprint(), after))
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, cursor := range []string{text, base64.RawURLEncoding.EncodeToString([]byte(text))} {
			q, err := start.After(cursor)
			checkSQL(t, q, err)
		}
		if cursor, err := start.cursorAt([][]byte{[]byte(text), nil, []byte("7")}); err == nil && isText(text) {
			if q, err := start.After(cursor); err != nil || *q.after[0] != text || q.after[1] != nil {
				t.Fatalf("the cursor after %q does not lead back: %v", text, err)
			}
		}
	})
}
