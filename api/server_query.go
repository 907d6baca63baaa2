package api

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgstow/pgstow/internal/core/model"
)

// cacheBusters are parameters that clients add by themselves, and that nobody takes for a filter.
var cacheBusters = []string{"_", "_t", "t", "ts", "cb", "nocache"}

// freeQuery reports whether the route's parameters are named after a table's columns, so that its handler checks them.
func (o op) freeQuery() bool {
	return o.method == http.MethodGet && (o.id == "archive.read" || strings.HasPrefix(o.path, "/rest/"))
}

// checkQuery refuses a parameter that the route would ignore, since its sender expects a filter, or an option such as dry_run.
func checkQuery(o op, declared []*huma.Param, query url.Values) error {
	if len(query) == 0 || o.freeQuery() {
		return nil
	}
	var names []string
	for _, p := range declared {
		if p.In == "query" {
			names = append(names, p.Name)
		}
	}
	if o.method == http.MethodGet && len(names) == 0 {
		return nil // It answers with one thing, which nothing could filter.
	}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		switch known := slices.Contains(names, name); {
		case known && len(query[name]) > 1:
			return invalid(name, "give it once")
		case known || slices.Contains(cacheBusters, name):
		case len(names) == 0:
			return invalid(fmt.Sprintf("%.100s", name), "this route takes no query parameters; /docs describes its body")
		case model.Nearest(name, names) != "":
			return invalid(name, "this route has no such parameter: did you mean "+model.Nearest(name, names)+"?")
		default:
			return invalid(fmt.Sprintf("%.100s", name), "this route has no such parameter: it takes "+strings.Join(names, ", "))
		}
	}
	return nil
}
