package api

import (
	"net/http"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
)

// is checks a reply's status, Content-Range and whole body.
func (a answer) is(status int, contentRange, body string) {
	a.t.Helper()
	if got := strings.TrimSpace(a.body); a.status != status || a.header.Get("Content-Range") != contentRange || got != body {
		a.t.Errorf("%s\n got %d %s %s\nwant %d %s %s", a.asked, a.status, a.header.Get("Content-Range"), got, status, contentRange, body)
	}
}

func (a answer) fails(status int, code string) {
	a.t.Helper()
	if a.has("code", code); a.status != status || a.at("message") == "" || a.header.Get("Content-Type") != mediaJSON {
		a.t.Errorf("%s\n got %d, want %d: %s", a.asked, a.status, status, a.body)
	}
}

func TestPostgRESTReplies(t *testing.T) {
	r, _ := historyRig(t)
	const ids = "//rest/v1/events?select=id"
	counting, one := r.admin.with("Prefer", "count=exact"), r.admin.with("Accept", mediaObject)
	r.admin.get(ids+"&id=lt.3").is(200, "0-1/*", `[{"id":1},{"id":2}]`)
	r.admin.get(ids+"&id=lt.0").is(200, "*/*", `[]`)
	r.admin.with("Range", "2-3").get(ids).is(200, "2-3/*", `[{"id":3},{"id":4}]`)
	r.admin.with("Range", "2-").get(ids+"&offset=1&limit=2").is(200, "2-2/*", `[{"id":3}]`)
	counting.get(ids+"&offset=1&limit=1").is(206, "1-1/6", `[{"id":2}]`)
	counting.get(ids+"&limit=0").is(206, "*/6", `[]`)
	counting.do(http.MethodHead, ids, "").is(200, "0-5/6", "")
	counting.get("/archives/events?select=id&id=gt.5").is(200, "0-0/1", `{"items":[{"id":6}],"next_cursor":""}`)
	one.get("//rest/v1/events?select=_stow_archived_at&id=eq.1").is(200, "0-0/*", `{"_stow_archived_at":"2024-01-01T12:00:00+00:00"}`)
	r.admin.with("Accept-Profile", "app").get(ids+"&id=eq.1").is(200, "0-0/*", `[{"id":1}]`)

	one.get(ids+"&id=eq.0").has("details", "The result contains 0 rows").fails(406, "PGRST116")
	one.get("/archives/events").want(406, "6 rows")
	counting.get(ids+"&offset=7").fails(416, "PGRST103")
	r.admin.with("Range", "3-2").get(ids).fails(416, "PGRST103")
	r.admin.get(ids+"&regoin=eq.eu").fails(400, "42703")
	r.admin.get(ids+"&id=eq.x").fails(400, "22P02")
	r.admin.get(ids+",items(*)").fails(400, "PGRST200")
	r.admin.get("//rest/v1/nothing").fails(404, "PGRST205")
	r.admin.get("//rest/v1/rpc/nothing").fails(404, "PGRST205")
	r.admin.with("Accept-Profile", "sales").get(ids).fails(404, "PGRST205")
	r.admin.delete(ids).fails(405, "PGRST117")
	r.stranger.get(ids).fails(401, "PGRST301")
	r.user("bo").get(ids).fails(403, "42501")
	r.admin.get("/archives?tabel=events").want(422, "tabel")

	ana := r.user("ana", "eu").with("Prefer", "count=exact")
	ana.get(ids+"&limit=1&or=(region.eq.us,id.gt.0)").is(206, "0-0/3", `[{"id":1}]`)
	ana.get(ids+"&offset=2").is(206, "2-2/3", `[{"id":5}]`)
	r.admin.get("/alerts").want(200).lacks("ana") // The marked row was only counted and passed over.
}

func TestOnlyListedOriginsMayReadFromABrowser(t *testing.T) {
	r := newRig(t, config.Server{CORS: config.CORS{Origins: []string{"https://app.example"}}})
	const allowed = "Access-Control-Allow-Origin"
	for _, c := range []struct{ origin, method, path, want string }{
		{"https://app.example", "GET", "//rest/v1/orders", "https://app.example"},
		{"https://app.example", "GET", "/archives/orders", "https://app.example"},
		{"https://app.example", "DELETE", "//rest/v1/orders", ""},
		{"https://app.example", "GET", "/users", ""},
		{"https://other.example", "GET", "//rest/v1/orders", ""},
	} {
		page := r.stranger.with("Origin", c.origin)
		asked := page.with("Access-Control-Request-Method", c.method).with("Access-Control-Request-Headers", "authorization,prefer").do(http.MethodOptions, c.path, "")
		reply := page.do(c.method, c.path, "")
		if asked.header.Get(allowed) != c.want || reply.header.Get(allowed) != c.want ||
			strings.Contains(reply.header.Get("Access-Control-Expose-Headers"), "Content-Range") != (c.want != "") {
			t.Errorf("%+v: the preflight has %v, and the reply %v", c, asked.header, reply.header)
		}
	}
}

func TestEmbeddedTablesFollowVersionsRolesAndRules(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, "id bigint PRIMARY KEY, region text")
	items := a.Sibling("items", "id int PRIMARY KEY, event_id int, kind text, part_of int")
	add := func(table archive.Table, day, lsn int, rows string) {
		a.Table = table
		a.Add(tiertest.Day(day), rows)
		a.Exec(`SET pgstow.writer = on; UPDATE ` + table.Cold() + ` SET _stow_lsn = ` + strings.Repeat("1", lsn) + `0 WHERE _stow_lsn = 1`)
		a.Tier(tiertest.Day(2))
	}
	events := a.Table
	add(events, 1, 1, `VALUES (1, 'us'), (2, 'eu'), (9000000000, 'eu')`)
	add(items, 1, 1, `VALUES (10, 1, 'old', NULL::int), (20, 2, 'plain', NULL), (21, 2, 'secret', 20), (22, 2, 'vip', 20)`)
	add(events, 2, 2, `VALUES (1, 'eu')`) // The key is used again.
	add(items, 2, 2, `VALUES (11, 1, 'new', NULL::int)`)
	a.Exec(`UPDATE pgstow.mirrors SET links = $2 WHERE id = $1`, events.ID, []model.Link{
		{Child: items.ID, Parent: events.ID, ChildColumns: []int{2}, ParentColumns: []int{1}},
		{Child: items.ID, Parent: items.ID, ChildColumns: []int{4}, ParentColumns: []int{1}},
	})
	r := newRigOn(t, config.Server{}, a.DB)
	r.update(func(tx *kv.Tx) error {
		registry.PutDefaults(tx, registry.Defaults{Archive: a.URL, ObjectStore: a.Store})
		return nil
	})
	r.register(model.Source{Name: "app", URL: a.URL})
	r.admin.post("/roles", `{"name": "eu", "grants": ["events", "items"], "rules": [
		{"table": "events", "field": "region", "op": "equals", "value": "eu", "action": "allow"},
		{"table": "items", "field": "kind", "op": "equals", "value": "secret", "action": "block"},
		{"table": "items", "field": "kind", "op": "equals", "value": "vip", "action": "alert"}]}`).want(201)

	r.admin.get("//rest/v1/events?select=region,items(id)").is(200, "0-3/*",
		`[{"region":"us","items":[{"id":10}]},{"region":"eu","items":[{"id":11}]},{"region":"eu","items":[{"id":20},{"id":21},{"id":22}]},{"region":"eu","items":[]}]`)
	r.admin.get("//rest/v1/events?id=eq.2&select=top:items!event_id(id,parts:items(id))&top.part_of=is.null&top.parts.order=id.desc&top.parts.limit=1").
		is(200, "0-0/*", `[{"top":[{"id":20,"parts":[{"id":22}]}]}]`)
	r.admin.get("/archives/events?id=eq.2&select=*,items(*)").want(200).has("items.0.items.*.kind", "plain,secret,vip")
	r.admin.get("/archives/events?select=items(items(items(items(id))))").want(422, "3 deep")
	r.admin.get("/archives/events?items.kind=eq.vip").want(422, "items.kind")

	ana := r.user("ana", "eu").with("Prefer", "count=exact")
	ana.get("//rest/v1/items?select=id,events(region),whole:part_of(id)&id=lt.21").is(200, "0-2/3",
		`[{"id":10,"events":null,"whole":null},{"id":11,"events":{"region":"eu"},"whole":null},{"id":20,"events":{"region":"eu"},"whole":null}]`)
	ana.get("//rest/v1/events?select=id,items!inner(id)&items.kind=eq.secret").is(200, "*/0", `[]`)
	ana.get("//rest/v1/events?select=id,items!inner(id)&items.limit=1&limit=1").is(206, "0-0/2", `[{"id":1,"items":[{"id":11}]}]`)
	r.admin.get("/alerts").want(200).lacks("ana")
	ana.get("//rest/v1/events?select=items(id)&id=eq.2").is(200, "0-0/1", `[{"items":[{"id":20},{"id":22}]}]`)
	r.admin.get("/alerts").want(200, "ana read rows of app.public.items")
	if got := r.user("bo", "events").get("//rest/v1/events?select=items(id)"); got.status != http.StatusBadRequest && got.status != http.StatusForbidden {
		t.Errorf("without a right to the children: %d %s", got.status, got.body)
	}
}
