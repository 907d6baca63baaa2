package api

import (
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
)

func TestGrantsAreStoredInFullAndNeverWiden(t *testing.T) {
	r := newRig(t, config.Server{})
	r.register(model.Source{Name: "shop", URL: r.archive.URL, Service: "store"}, model.Policy{Table: "orders"}, model.Policy{Table: "admin"}, model.Policy{Table: `sales."Order.Items"`})
	ana := r.user("ana", "orders", "table:admin", `\"Order.Items\":manage`)
	ana.get("/me").has("roles.*", `shop.public.admin,shop.public.orders,shop.sales."Order.Items":manage`).has("is_admin", "false")

	r.register(model.Source{Name: "bank", URL: r.archive.URL}, model.Policy{Table: "orders"})
	ana.get("/me/policy").want(200).lacks("bank").has("tables.*.manage", "false,false,true")
	r.admin.patch("/users/ana", `{"add_roles": ["orders"]}`).want(409, "bank.public.orders")
	r.admin.patch("/users/ana", `{"add_roles": ["ordres"]}`).want(422, "add_roles")
	r.admin.patch("/users/ana", `{"add_roles": ["service:none"]}`).want(422, "add_roles")
	r.admin.patch("/users/ana", `{"roles": [], "add_roles": ["metrics"]}`).want(422)
	r.admin.patch("/users/ana", `{"add_roles": ["bank.later", "service:store"], "remove_roles": ["shop.orders", "table:admin"]}`).
		want(200).has("roles.*", `bank.public.later,service:store,shop.sales."Order.Items":manage`)
}

func TestNamedRoles(t *testing.T) {
	r := newRig(t, config.Server{})
	r.register(model.Source{Name: "shop", URL: r.archive.URL}, model.Policy{Table: "orders"})
	const rule = `{"table": "orders", "field": "region", "op": "equals", "value": "eu", "action": "allow"}`
	made := r.admin.post("/roles", `{"name": "eu", "grants": ["orders"], "rules": [`+rule+`]}`).want(201).has("rules.0.table", "shop.public.orders")
	r.admin.put("/roles/eu", made.body).want(200, made.body)
	r.admin.post("/roles", `{"name": "eu"}`).want(409)
	r.admin.post("/roles", `{"name": "admin"}`).want(409)
	r.admin.post("/roles", `{"name": "shop.public.orders"}`).want(422, "name")
	r.admin.post("/roles", `{"name": "root", "grants": ["admin"]}`).want(422, "grants")
	r.admin.post("/roles", `{"name": "odd", "rules": [{"table": "orders", "field": "a", "op": "like", "value": "", "action": "allow"}]}`).want(422, "rules[0].op")

	ana := r.user("ana", "eu")
	before := ana.get("/me/policy").has("grants.*", "shop.public.orders").has("tables.*.limited", "true").at("version")
	ana.get("/me/policy?wait=50ms").want(200).has("version", before)
	ana.get("/me/policy?wait=1h").want(422, "wait")
	told := make(chan answer)
	go func() { told <- ana.get("/me/policy?wait=120&version=" + before) }()
	r.admin.patch("/roles/eu", `{"rules": []}`).want(200).has("grants.*", "shop.public.orders")
	(<-told).want(200).has("tables.*.limited", "false").lacks(before)

	r.admin.delete("/roles/eu").want(204)
	r.admin.post("/roles", `{"name": "eu", "grants": ["metrics"]}`).want(201)
	ana.get("/me/policy").has("grants", "[]")
}
