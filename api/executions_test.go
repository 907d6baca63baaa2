package api

import (
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestRowRulesBindRestoresAndCounts(t *testing.T) {
	r := newRig(t, config.Server{})
	db := r.sourceDB(shopSchema)
	r.register(model.Source{Name: "shop", URL: db.URL}, ordersPolicy)
	r.runWorkers()
	r.awaitMirrors(2)
	heard := r.admin.listen()
	archived := r.admin.execute(`{"table": "orders"}`).has("rows", "6")
	heard.await(t, `"status":"succeeded","rows":6`)

	role := func(value string) string {
		return `{"name": "eu", "grants": ["orders:manage", "items"], "rules": [
			{"table": "orders", "field": "region", "op": "equals", "value": "eu", "action": "allow"},
			{"table": "orders", "field": "total", "op": "equals", "value": "30", "action": "alert"},
			{"table": "items", "field": "id", "op": "equals", "value": "` + value + `", "action": "block"}]}`
	}
	r.admin.post("/roles", role("five")).want(422, "rules[2].value")
	r.admin.post("/roles", strings.Replace(role("5"), "region", "regoin", 1)).want(422, "rules[0].field")
	r.admin.post("/roles", role("5")).want(201)
	ana, bo := r.user("ana", "eu"), r.user("bo", "orders:manage")
	ana.get("/archives/orders?id=eq.1").has("items.*.id", "1")
	r.admin.get("/alerts").lacks(alertRowRule)
	ana.get("/archives/orders?order=id").has("items.*.id", "1,3,5")
	r.admin.get("/alerts").want(200, alertRowRule)
	ana.get("/alerts").lacks(alertRowRule)
	r.admin.get("/audit?actor=ana&action=archive.read").has("items.*.target", "shop.public.orders,shop.public.orders")
	ana.get("/executions/"+archived.at("id")).want(200).has("rows", "0")
	ana.get("/status").has("items.0.tables.*.archived_rows", "0,0")
	ana.post("/policies/orders/preview", "").want(403, "row rules")
	bo.get("/executions/"+archived.at("id")).has("rows", "6").lacks("items")

	restore := func(keys string) string { return `{"table": "orders", "kind": "restore", "restore": {` + keys + `}}` }
	ana.post("/executions", restore(`"where": "true"`)).want(403)
	ana.post("/executions", restore(`"filter": "id=eq.1", "into": "mine"`)).want(403)
	ana.post("/executions", restore(`"filter": ""`)).want(422, "filter")
	ana.post("/executions", restore(`"filter": "id=eq.one"`)).want(422, "id")
	ana.execute(restore(`"filter": "id=eq.5"`)).has("status", "failed") // Its item is blocked.
	bo.execute(restore(`"filter": "id=eq.2"`)).has("status", "failed")  // He may read no item.
	ana.execute(restore(`"filter": "id=lte.4"`)).has("status", "succeeded").has("rows", "2").lacks("region", "$1")
	db.Expect(`SELECT string_agg(id::text, ',' ORDER BY id) FROM items WHERE id <= 6`, "1,3")
	r.admin.get("/audit?actor=ana&action=execution.create&outcome=ok").has("items.*.detail.alert", "a row matched an alert rule,")
	r.admin.execute(restore(`"where": "id = 6"`)).has("status", "succeeded").has("rows", "1")

	r.admin.patch("/users/ana", `{"add_roles": ["shop.purchases"]}`).want(200)
	db.Exec(`ALTER TABLE orders RENAME TO purchases`)
	pgtest.Eventually(t, "the rename is followed", func() bool { return r.admin.get("/archives/purchases").status == 200 })
	ana.get("/archives/purchases").want(403, "renamed")

	renamed := ordersPolicy
	renamed.Table = "purchases"
	r.admin.delete("/policies/orders").want(204)
	r.register(model.Source{Name: "shop", URL: db.URL}, renamed)
	r.archive.Await(`SELECT count(*) FROM pgstow.mirrors WHERE policy_name = 'purchases'`, "1")
	r.admin.execute(`{"table": "purchases", "dry_run": true}`).has("status", "succeeded")
	ana.get("/archives/purchases").want(403, "renamed")
	r.admin.put("/roles/eu", strings.ReplaceAll(role("5"), "orders", "purchases")).want(200)
	ana.get("/archives/purchases").want(200)
}

func TestExecutionsOfTwoArchivesKeepApart(t *testing.T) {
	r := newRig(t, config.Server{})
	own := pgtest.Archive(t)
	r.register(model.Source{Name: "shop", URL: r.archive.URL}, ordersPolicy) // No worker runs, so executions stay queued.
	r.register(model.Source{Name: "bank", URL: r.archive.URL, Archive: own.URL}, ordersPolicy)
	for _, source := range []string{"shop", "bank", "shop"} {
		r.admin.post("/executions", `{"source": "`+source+`", "table": "orders"}`).want(202).has("status", "queued")
	}
	var ids []string
	for cursor, more := "", true; more; more = cursor != "" {
		page := r.admin.get("/executions?limit=1&cursor=" + cursor).want(200)
		ids, cursor = append(ids, page.at("items.*.id")), page.at("next_cursor")
	}
	if got := strings.Join(ids, " "); got != "2 10000000001 1" {
		t.Fatalf("the ids are %s", got)
	}
	r.admin.delete("/executions/10000000001").want(409)
	r.admin.patch("/executions/10000000001", `{"status": "running"}`).want(422, "status")
	r.admin.patch("/executions/10000000001", `{"status": "cancelled"}`).want(200).has("source", "bank").has("status", "cancelled")
	r.admin.get("/executions?status=queued").has("items.*.source", "shop,shop")
	r.admin.get("/executions?source=bank&table=orders").has("items.*.id", "10000000001")
	r.admin.delete("/executions/10000000001").want(204)
	r.admin.get("/executions/1").want(200).has("status", "queued")
	for _, id := range []string{"10000000001", "-1", "0", "9223372036854775807"} {
		r.admin.get("/executions/" + id).want(404)
	}
	for range maxQueued - 2 {
		r.admin.post("/executions", `{"table": "shop.orders"}`).want(202)
	}
	wantLocked(r.admin.post("/executions", `{"table": "shop.orders"}`))
}
