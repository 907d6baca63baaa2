package access

import (
	"encoding/json"
	"maps"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

// policyOf lays JSON objects over each other, key by key.
func policyOf(t *testing.T, layers ...string) (p model.Policy) {
	t.Helper()
	merged := map[string]json.RawMessage{}
	for _, layer := range layers {
		var keys map[string]json.RawMessage
		if err := json.Unmarshal([]byte(layer), &keys); err != nil {
			t.Fatal(err)
		}
		maps.Copy(merged, keys)
	}
	text, _ := json.Marshal(merged)
	if err := json.Unmarshal(text, &p); err != nil {
		t.Fatal(err)
	}
	return p
}

func TestWhichChangesAreSQL(t *testing.T) {
	const (
		free, pro = `{"name": "free", "where": "plan = 1", "archive_after": "1d"}`, `{"name": "pro", "where": "plan > 0", "archive_after": "9d"}`
		notes     = `{"table": "notes", "columns": ["owner"], "where": "kind = 'Build'"}`
		tags      = `{"table": "tags", "columns": ["build"]}`
		old       = `{"where": "done", "age_expression": "at", "overrides": [` + free + `,` + pro + `], "references": [` + notes + `,` + tags + `]}`
	)
	for _, c := range []struct{ change, want string }{
		{`{"archive_after": "1d"}`, ""},
		{`{"where": null}`, "where"},
		{`{"age_expression": "at "}`, "age_expression"},
		{`{"age_expression": null, "age_column": "at"}`, "age_expression"},
		{`{"overrides": [{"name": "basic", "where": "plan = 1", "archive_after": "5d"},` + pro + `]}`, ""},
		{`{"overrides": [` + pro + `,` + free + `]}`, "overrides"},
		{`{"overrides": [` + free + `]}`, "overrides"},
		{`{"overrides": [` + free + `,` + pro + `,` + free + `]}`, "overrides"},
		{`{"overrides": null}`, "overrides"},
		{`{"references": [` + tags + `,` + notes + `]}`, ""},
		{`{"references": [` + notes + `]}`, ""},
		{`{"references": [` + tags + `]}`, "references"},
		{`{"references": [{"table": "notes", "columns": ["owner"]}]}`, "references"},
		{`{"references": [` + notes + `, {"table": "public.notes", "columns": ["owner"]}]}`, "references"},
		{`{"references": [` + notes + `, {"table": "tags", "columns": ["build"], "where": "kind = 'Build'"}]}`, "references"},
		{`{"references": [{"table": "notes", "columns": ["id"], "where": "kind = 'Build'"}]}`, "references"},
	} {
		if got := ChangedSQL(policyOf(t, old), policyOf(t, old, c.change)); got != c.want {
			t.Errorf("%s changes SQL in %q, want %q", c.change, got, c.want)
		}
	}
}

func TestWhichChangesEndangerHistory(t *testing.T) {
	const (
		keeps  = `{"age_column": "at", "archive_after": "30d"}`
		purges = `{"age_column": "at", "archive_after": "30d", "purge_after": "1y", "overrides": [{"name": "a", "where": "a", "purge_after": "5y"}]}`
		paused = `{"purge_after": "1y", "paused": true}`
	)
	for _, c := range []struct {
		old, change string
		want        bool
	}{
		{keeps, `{"archive_after": "1d"}`, false},
		{keeps, `{"purge_after": "99y"}`, true},
		{keeps, `{"on_source_delete": "forget"}`, true},
		{keeps, `{"overrides": [{"name": "a", "where": "a", "purge_after": "5y"}]}`, true},
		{purges, `{"paused": true, "hold": true, "batch_rows": 5, "window": "01:00-02:00"}`, false},
		{purges, `{"purge_after": "2y", "archive_after": "60d"}`, false},
		{purges, `{"purge_after": null}`, false},
		{purges, `{"overrides": [{"name": "a", "where": "a", "purge_after": "never"}]}`, false},
		{purges, `{"purge_after": "11 months"}`, true},
		{purges, `{"archive_after": "1d"}`, true},
		{purges, `{"purge_from": "age"}`, true},
		{purges, `{"age_column": "born"}`, true},
		{purges, `{"purge_schedule": "@every 1s"}`, true},
		{purges, `{"children": "all"}`, true},
		{purges, `{"overrides": [{"name": "a", "where": "a", "purge_after": "4y"}]}`, true},
		{purges, `{"overrides": [{"name": "a", "where": "a"}]}`, true},
		{paused, `{"paused": false}`, true},
		{paused, `{"purge_after": "1s"}`, true},
	} {
		if got := EndangersHistory(policyOf(t, c.old), policyOf(t, c.old, c.change)); got != c.want {
			t.Errorf("%s over %s: got %t", c.change, c.old, got)
		}
	}
}
