package api

import (
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
)

// historyRig serves app.events, whose rows 1 to 3 are tiered, 4 to 6 cold and 7 live. The odd ones are in the EU.
// The role eu reads those, and raises an alert for row 3.
func historyRig(t *testing.T) (*rig, *tiertest.Archive) {
	t.Parallel()
	a := tiertest.New(t, nil, "id bigint PRIMARY KEY, region text, total numeric, note text")
	const rows = `SELECT g, (ARRAY['us', 'eu'])[g % 2 + 1], g + 12345678901234567890.10, '=' || g FROM generate_series`
	a.Add(tiertest.Day(1), rows+"(1, 3) g")
	a.Add(tiertest.Day(2), rows+"(4, 6) g")
	a.Exec("INSERT INTO " + a.Table.Live() + " " + rows + "(7, 7) g")
	a.Tier(tiertest.Day(2))
	r := newRigOn(t, config.Server{}, a.DB)
	r.update(func(tx *kv.Tx) error {
		registry.PutDefaults(tx, registry.Defaults{Archive: a.URL, ObjectStore: a.Store})
		return nil
	})
	r.register(model.Source{Name: "app", URL: a.URL})
	r.admin.post("/roles", `{"name": "eu", "grants": ["events"], "rules": [
		{"table": "events", "field": "region", "op": "equals", "value": "eu", "action": "allow"},
		{"table": "events", "field": "id", "op": "equals", "value": "3", "action": "alert"}]}`).want(201)
	return r, a
}

func removeTieredFiles(a *tiertest.Archive) {
	a.Must(os.RemoveAll(strings.TrimPrefix(a.Store.URL, "file://") + "/stow_source=app"))
}

func TestReadingAnArchive(t *testing.T) {
	r, _ := historyRig(t)
	r.admin.get("/archives").want(200).has("items.*.table", "app.public.events").has("items.0.key.0", "id").
		has("items.0.columns.*.name", "_stow_state,_stow_archived_at,id,region,total,note")
	r.admin.get("/archives/events").want(200, `"total":12345678901234567891.10`).has("items.*.id", "1,2,3,4,5,6").has("next_cursor", "")
	r.admin.get("/archives/events?_stow_state=eq.live").want(200).has("items.*.id", "7")
	first := r.admin.get("/archives/events?order=id.desc&limit=4").want(200).has("items.*.id", "6,5,4,3")
	r.admin.get("/archives/events?order=id.desc&cursor="+first.at("next_cursor")).want(200).has("items.*.id", "2,1")
	r.admin.get("/archives/events?total=gt.much").want(422).has("errors.0.location", "total")
	r.admin.with("Accept", "text/html").get("/archives/events").want(406)

	csv := r.admin.with("Accept", "application/json;q=0.5, text/csv")
	page := csv.get("/archives/events?select=id,note&limit=1").want(200)
	next := strings.TrimPrefix(strings.TrimSuffix(page.header.Get("Link"), `>; rel="next"`), "<"+prefix)
	if got := page.body + csv.get(next).want(200).body; got != "id,note\n1,\"'=1\"\nid,note\n2,\"'=2\"\n" {
		t.Errorf("two pages of CSV:\n%s", got)
	}

	ana := r.user("ana", "eu")
	ana.get("/archives/events?id=neq.3").want(200).has("items.*.id", "1,5")
	r.admin.get("/alerts").want(200).lacks("ana")
	ana.get("/archives/events").want(200).has("items.*.id", "1,3,5")
	r.admin.get("/alerts").want(200, "ana read rows")
}

func TestAStreamIsWholeOrBroken(t *testing.T) {
	r, a := historyRig(t)
	a.Add(tiertest.Day(3), `SELECT g, '', 0, '' FROM generate_series(8, 12001) g`)
	lines := r.admin.with("Accept", mediaNDJSON)
	const query = "/archives/events?select=id&order=id.desc"
	if body := lines.get(query).want(200).body; strings.Count(body, "\n") != 12000 || !strings.HasSuffix(body, "{\"id\":1}\n") {
		t.Errorf("%d lines", strings.Count(body, "\n"))
	}
	removeTieredFiles(a)
	response := lines.open(http.MethodGet, query, "") // Its first page needs no file.
	defer response.Body.Close()
	if _, err := io.ReadAll(response.Body); response.StatusCode != http.StatusOK || err == nil {
		t.Errorf("a stream that lost its last rows has status %d and ends with %v", response.StatusCode, err)
	}
	r.admin.get("/archives/events").want(502, "missing", ".parquet")
	r.admin.get("/archives/events?id=eq.5").want(200).has("items.*.id", "5")
}
