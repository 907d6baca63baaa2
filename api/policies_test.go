package api

import (
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestFromANewSourceToArchivedRowsAndBack(t *testing.T) {
	r := newRig(t, config.Server{})
	db := r.sourceDB(shopSchema + `CREATE SCHEMA sales; CREATE TABLE sales.log (at date) PARTITION BY RANGE (at);`)
	r.runWorkers()
	secret := strings.Replace(db.URL, "postgres@", "postgres:s3cret@", 1)
	r.admin.post("/sources", `{"name": "shop", "url": "`+db.Server.URL("absent")+`"}`).want(422, "does not exist").has("findings.0.severity", "error")
	r.admin.post("/sources", `{"name": "shop", "url": "postgres://me:s3cret@127.0.0.1:port"}`).want(422, "url").lacks("s3cret")
	r.admin.post("/sources", `{"name": "pg_shop", "url": "`+secret+`"}`).want(422, "name")
	source := r.admin.post("/sources", `{"name": "shop", "service": "store", "url": "`+secret+`"}`).want(201, db.Name).lacks("s3cret")
	r.admin.put("/sources/shop", source.body).want(200)
	if stored := must(must(r.server.current(t.Context())).spec("shop")); stored.Source.URL != secret {
		t.Errorf("sending back what GET shows changed the URL to %s", stored.Source.URL)
	}

	team := r.user("team", "service:store")
	team.get("/sources/shop").want(200).lacks("url")
	team.get("/sources/shop/schemas").has("items.*.name", "public,sales")
	db.Exec(`CREATE TABLE sales.log_all PARTITION OF sales.log DEFAULT`)
	pgtest.Eventually(t, "the partition is discovered", func() bool { return team.get("/sources/shop/tables").at("items.2.partitions.*.name") == "log_all" })
	team.get("/sources/shop/tables/orders/ages?column=at").want(200, "buckets")
	team.get("/sources/shop/tables/orders/ages?column=region").want(422, "column")
	team.get("/sources/shop/tables/pg_catalog.pg_authid/ages?column=rolvaliduntil").want(404)

	const keys = `"age_column": "at", "archive_after": "30d"`
	team.post("/policies/shop.orders/preview", `{`+keys+`}`).want(200).has("rows", "0").has("blocked", "6")
	team.post("/policies/shop.orders/preview", `{`+keys+`, "children": "all"}`).want(200).has("rows", "6").has("family.children.*.table", "items")
	db.Expect(`SELECT count(*) FROM pg_replication_slots`, "0")
	team.post("/policies", `{"table": "orders", "age_column": "region", "archive_after": "30d"}`).want(422, `"findings"`, `"fix"`)
	team.post("/policies", `{"table": "orders", "age_column": "at", "archive_after": "30"}`).want(422, "archive_after")
	team.post("/policies", `{"table": "orders", "archive_afer": "30d"}`).want(422, "archive_afer")
	team.post("/policies", `{"table": "orders", `+keys+`, "children": "all"}`).want(201).has("id", "shop.public.orders")
	r.awaitMirrors(2)
	team.execute(`{"table": "orders", "kind": "archive"}`).has("status", "succeeded").has("rows", "6").has("children.items", "6").has("requested_by", "team")
	db.Expect(`SELECT count(*) FROM orders`, "4")
	team.execute(`{"table": "orders", "kind": "verify"}`).has("status", "succeeded").has("repaired", "0")
	team.post("/executions", `{"table": "orders", "kind": "purge"}`).want(422, "purge_after")
	if team.get("/status").at("items.0.tables.*.next_execution") == "," {
		t.Error("the status has no next execution")
	}
	r.admin.get("/system/scheduler/jobs").has("items.*.schedule", model.DefaultSchedule)
	r.admin.post("/system/scheduler/test", "").want(200).has("items.*.dry_run", "true")
	if err := r.server.sample(t.Context()); err != nil {
		t.Fatal(err)
	}
	team.get("/status/orders/samples").want(200, "archived_rows")
	r.admin.post("/sources/shop/accept", "").want(204)

	r.user("reader", "orders")
	r.admin.delete("/sources/shop").want(204)
	db.Expect(`SELECT (SELECT count(*) FROM pg_replication_slots), (SELECT count(*) FROM pg_publication)`, "0|0")
	r.archive.Expect(`SELECT count(*) FROM shop.orders WHERE _stow_state = 'archived'`, "6")
	r.admin.get("/users/reader").has("roles", "[]")
	r.admin.get("/audit?limit=1000").want(200, "source.create").lacks("s3cret")
	if strings.Contains(r.log.String(), "s3cret") {
		t.Error("the log holds the source's password")
	}
}

func TestWhoMayWriteWhichKeyOfAPolicy(t *testing.T) {
	r := newRig(t, config.Server{})
	db := r.sourceDB(shopSchema)
	r.register(model.Source{Name: "shop", URL: db.URL})
	ana := r.user("ana", "shop.orders:manage")
	ana.post("/policies", `{"source": "shop", "table": "items"}`).want(403)
	first := ana.post("/policies", `{"source": "shop", "table": "orders", "age_column": "at", "archive_after": "30d"}`).want(201).has("version", "1")
	ana.put("/policies/orders", first.body).want(200).has("version", "1")
	ana.post("/policies/orders/preview", "").want(200).has("blocked", "6").lacks(`"items"`)
	for _, keys := range []string{`{"where": "true"}`, `{"children": ["items"]}`, `{"children": "all"}`, `{"children": ["absent"]}`, `{"WHERE": "true"}`} {
		ana.patch("/policies/orders", keys).want(403)
		ana.post("/policies/orders/preview", keys).want(403)
	}
	ana.patch("/policies/orders", `{"table": "items"}`).want(422, "table")
	ana.patch("/policies/orders", `{"batch_rows": 1e30}`).want(422, "batch_rows")

	r.admin.patch("/policies/orders", `{"where": "nonsense = 1"}`).want(422, "findings")
	r.admin.patch("/policies/orders", `{"where": "total > 10"}`).want(200)
	ana.with("If-Match", first.header.Get("ETag")).patch("/policies/orders", `{"paused": true}`).want(412)
	ana.patch("/policies/orders", `{"where": null}`).want(403)
	ana.patch("/policies/orders", `{"purge_after": "1y"}`).want(200).has("where", "total > 10")
	ana.patch("/policies/orders", `{"purge_after": null}`).want(200).lacks("purge_after")

	db.Server.Stop(t)
	ana.patch("/policies/orders", `{"archive_after": "60d"}`).want(503).lacks("127.0.0.1")
	ana.get("/status").want(200).lacks("127.0.0.1")
	ana.patch("/policies/orders", `{"hold": true}`).want(200)
	ana.patch("/policies/orders", `{"hold": false}`).want(403)
	ana.put("/policies/orders", first.body).want(403)
	r.admin.delete("/policies/orders").want(409, "hold")
	r.admin.delete("/sources/shop").want(409, "hold")
	r.admin.patch("/policies/orders", `{"hold": false}`).want(200)
	ana.delete("/policies/orders").want(403, "where")
	r.admin.delete("/policies/orders").want(204)
	ana.get("/policies/shop.orders/versions").has("items.*.updated_by", "admin,admin,ana,ana,ana,admin,ana").has("items.0.deleted", "true")

	r.admin.post("/sources/shop/accept", "").want(503)
	r.admin.get("/sources/shop/tables").want(503)
	r.admin.delete("/sources/shop").want(503, "force")
	r.admin.delete("/sources/shop?force=true").want(204)
	r.admin.get("/alerts").has("items.*.kind", alertSlotLeft)
	db.Server.Start(t)
}
