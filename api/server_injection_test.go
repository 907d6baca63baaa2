package api

import (
	"encoding/json"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/danielgtaylor/huma/v2"
)

var hostile = []string{
	`x'; DROP TABLE pgstow.audit, orders CASCADE; --`,
	`"x"" ; DELETE FROM orders; --"`,
	`1) OR (1 / 0 = 1`,
	"\\' \x00 \xff",
}

var (
	jsonValue = regexp.MustCompile(`[:\[] ?"[^"]*"`)
	ourSQL    = regexp.MustCompile(`SQLSTATE (22|42)|syntax error|pgstow_data|SELECT .* FROM `)
)

type attempt struct{ path, body string }

// attempts puts text in each path parameter, query parameter and string of the body, one at a time.
func (w *world) attempts(operation *huma.Operation, pattern, path, body, text string) (all []attempt) {
	values, body := strings.Fields(w.fill(path)), w.fill(body)
	valid := pathOf(pattern, values)
	for i := range strings.Count(pattern, "{") {
		all = append(all, attempt{pathOf(pattern, slices.Replace(slices.Clone(values), i, i+1, url.PathEscape(text))), body})
	}
	base, query, _ := strings.Cut(valid, "?")
	pairs := []string{url.QueryEscape(text) + "=eq.1", "region=eq." + url.QueryEscape(text), "id=in.(" + url.QueryEscape(text) + ")"}
	if pattern != "/archives/{table}" {
		pairs = nil
	}
	for _, parameter := range operation.Parameters {
		if parameter.In == "query" {
			pairs = append(pairs, parameter.Name+"="+url.QueryEscape(text))
		}
	}
	for _, pair := range pairs {
		all = append(all, attempt{base + "?" + pair + "&" + query, body})
	}
	for _, at := range jsonValue.FindAllStringIndex(body, -1) {
		value := text
		if old := body[at[0]:at[1]]; strings.Contains(old, "postgres://") {
			value = w.shop.Server.URL(url.PathEscape(text)) // Still the test's own server.
		} else if strings.Contains(old, "=eq.") {
			value = "region=eq." + url.QueryEscape(text)
		}
		all = append(all, attempt{valid, body[:at[0]+1] + string(must(json.Marshal(value))) + body[at[1]:]})
	}
	return all
}

func (w *world) trySQLInEveryParameter(t *testing.T) {
	const sizes = `SELECT (SELECT count(*) FROM orders), (SELECT count(*) FROM items)`
	before, tried := w.shop.Value(sizes), 0
	for _, row := range routeTable {
		method, pattern, _ := strings.Cut(row.route, " ")
		at := w.server.huma.OpenAPI().Paths[prefix+pattern]
		if at == nil {
			continue // The documents take no parameters.
		}
		operation := map[string]*huma.Operation{"GET": at.Get, "POST": at.Post, "PUT": at.Put, "PATCH": at.Patch, "DELETE": at.Delete}[method]
		caller := w.admin
		if strings.HasPrefix(pattern, "/exports") {
			caller = w.manager
		}
		for _, text := range hostile {
			for _, a := range w.attempts(operation, pattern, row.path, row.body, text) {
				tried++
				if got := caller.do(method, a.path, a.body); got.status >= http.StatusInternalServerError || got.status >= http.StatusBadRequest && ourSQL.MatchString(got.body) {
					t.Errorf("%s\n gave %d: %s", got.asked, got.status, got.body)
				}
			}
		}
	}
	if tried < 500 {
		t.Errorf("only %d requests were made", tried)
	}
	w.shop.Expect(sizes, before)
	w.archive.Expect(`SELECT count(*) FROM shop.orders`, "10")
	w.admin.get("/audit?outcome=failed").want(200, "DROP TABLE")
}
