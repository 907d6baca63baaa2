package api

import (
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
)

// TestTheAccessModel shares one archived shop. Each part leaves it as the next needs it.
func TestTheAccessModel(t *testing.T) {
	r := newRig(t, config.Server{})
	r.register(model.Source{Name: "shop", URL: r.sourceDB(shopSchema + `CREATE TABLE logs (id int PRIMARY KEY, at timestamptz)`).URL, Service: "store"}, ordersPolicy)
	r.runWorkers()
	r.awaitMirrors(2)
	run := r.admin.execute(`{"table": "orders"}`).has("rows", "6")
	r.tryNamedRules()
	r.tryThreats()
	r.tryRemarks()

	path := "/executions/" + run.at("id")
	r.admin.patch(path, `{"note": "ticket 7"}`).want(200).has("note", "ticket 7").has("status", "succeeded")
	r.admin.patch(path, `{"note": "lost", "status": "cancelled"}`).want(409)
	r.admin.patch(path, `{}`).want(422)
	r.admin.get("/executions").has("items.0.note", "ticket 7")

	export := r.admin.post("/exports", `{"table": "items"}`).want(202).at("id")
	r.admin.post("/exports", `{"table": "orders"}`).want(202)
	r.admin.get("/exports?table=shop.items").has("items.*.id", export)
	r.admin.get("/exports?table=itemz").want(404)
}

func (r *rig) tryNamedRules() {
	ana, bo := r.user("ana"), r.user("bo")
	reads := func(want string) {
		r.t.Helper()
		ana.get("/archives/orders?order=id").want(200).has("items.*.id", want)
	}
	r.admin.post("/services", `{"name": "other"}`).want(201)
	r.admin.post("/rules", `{"name": "eu", "field": "region"}`).want(422, "op")
	r.admin.post("/rules", `{"name": "eu", "table": "orders", "field": "regoin", "op": "equals", "value": "eu", "action": "allow"}`).want(422, "field")
	made := r.admin.post("/rules", `{"name": "eu", "table": "orders", "field": "region", "op": "equals", "value": "eu", "action": "allow"}`).want(201)
	r.admin.put("/rules/eu", made.body).want(200, made.body).has("table", "shop.public.orders").has("is_active", "true")
	r.admin.post("/rules", made.body).want(409)
	r.admin.post("/rules", `{"name": "not-three", "field": "id", "op": "equals", "value": "3", "action": "block"}`).want(201)
	r.admin.post("/roles", `{"name": "support", "rule_names": ["absent"]}`).want(422, "rule_names")
	r.admin.post("/roles", `{"name": "support", "grants": ["orders", "items"], "rule_names": ["eu", "not-three"]}`).want(201)

	r.admin.post("/roles/support/users", `{"usernames": ["bo", "nobody"]}`).want(422, "nobody")
	bo.get("/me").has("roles", "[]")
	r.admin.post("/roles/support/users", `{"usernames": ["ana", "bo", "ana"]}`).want(200)
	bo.get("/me").has("roles.*", "support")
	reads("1,3,5")

	r.admin.patch("/rules/not-three/services", `{"op": "add", "value": ["absent"]}`).want(422, "absent")
	r.admin.patch("/rules/not-three/services", `{"op": "add", "value": ["store", "other"]}`).want(200).has("services.*", "other,store")
	reads("1,5")
	ana.get("/archives/items?order=id").has("items.*.id", "1,2,4,5,6")
	r.admin.patch("/rules/eu/services", `{"op": "replace", "value": ["other"]}`).want(200)
	reads("1,2,4,5,6")
	r.admin.delete("/services/other").want(204)
	reads("1,5")
	r.admin.patch("/rules/not-three/services", `{"op": "remove", "value": ["store"]}`).want(200).has("services", "[]")
	r.admin.patch("/rules/eu", `{"is_active": false}`).want(200)
	reads("1,2,3,4,5,6")

	r.admin.delete("/rules/eu").want(409, "support")
	r.admin.patch("/roles/support", `{"is_active": false, "rule_names": []}`).want(200).has("grants.*", "shop.public.items,shop.public.orders")
	ana.get("/archives/orders").want(403)
	r.admin.delete("/rules/eu").want(204)
}

func (r *rig) tryThreats() {
	r.admin.post("/rules", `{"name": "big", "services": ["store"], "field": "total", "op": "equals", "value": "30.0", "action": "alert"}`).want(201)
	r.admin.post("/roles", `{"name": "watched", "grants": ["orders", "items"], "rule_names": ["big"]}`).want(201)
	cy := r.user("cy", "watched")
	script := cy.bearing(cy.post("/tokens", `{"name": "script"}`).want(201).at("token"))
	cy.get("/archives/items").want(200) // It has no total.
	cy.post("/activities", `{"action": "shown", "table": "orders", "row": {"id": 2, "total": 20}, "detail": {"screen": "search"}}`).want(201)
	cy.post("/activities", `{"table": "orders", "row": {"total": "lots"}}`).want(422, "row")
	r.admin.get("/alerts").lacks(alertRowRule)
	r.admin.get("/audit?action=activity.create&outcome=ok").has("items.*.actor", "cy").has("items.0.detail.activity", "shown").want(200, "search")

	cy.post("/activities", `{"table": "orders", "row": {"total": 30}}`).want(201)
	r.admin.get("/alerts").want(200, alertRowRule).lacks(alertLocked)
	r.admin.patch("/services/store", `{"on_threat": "lock"}`).want(200).has("on_threat", "lock")
	cy.get("/archives/orders?id=eq.2").want(200)
	cy.get("/archives/orders?id=eq.3")
	cy.get("/me").want(401)
	script.get("/me").want(401)
	r.admin.get("/alerts").want(200, alertLocked)
	r.admin.get("/audit?action=user.lock").has("items.*.target", "/users/cy")
	r.admin.get("/archives/orders?id=eq.3").want(200)
	r.admin.patch("/users/cy", `{"is_active": true, "name": "Cy Example"}`).want(200).has("name", "Cy Example")
	cy.get("/me").want(401)
	script.get("/me").want(200)
}

func (r *rig) tryRemarks() {
	const logs, policy = "/sources/shop/tables/logs", `{"table": "shop.logs", "age_column": "at"}`
	r.admin.put("/sources/shop/tables/absent", `{}`).want(404)
	r.admin.put(logs, `{"ownre": "x"}`).want(422, "ownre")
	r.admin.put(logs, `{"labels": [1]}`).want(422, "labels")
	first := r.admin.put(logs, `{"description": "debug", "owner": "ops", "labels": ["noisy"]}`).want(200).has("age_columns.*.name", "at")
	r.admin.put(logs, first.body).want(200, first.body)
	r.admin.patch(logs, `{"owner": null, "ignored": true, "labels": {"tier": "low"}}`).want(200).has("description", "debug").has("owner", "")
	r.admin.with("If-Match", first.header.Get("ETag")).delete(logs).want(412)
	r.admin.get("/sources/shop/tables").has("items.1.labels.tier", "low").has("items.1.age_columns", "[]").has("items.*.ignored", "false,true,false")
	r.admin.post("/policies", policy).want(409, "ignored")
	r.admin.patch("/sources/shop/schemas/public", `{"ignored": true}`).want(409, "has a policy")
	r.admin.patch("/sources/shop/schemas/public", `{"owner": "shop team"}`).want(200)
	r.admin.get("/sources/shop/schemas").has("items.*.owner", "shop team")
	r.admin.delete(logs).want(204)
	r.admin.post("/policies", policy).want(201)
	r.admin.patch(logs, `{"ignored": true}`).want(409, "has a policy")
}
