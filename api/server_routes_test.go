package api

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/test/pgtest"
)

// callers are the columns of routeTable. The manager owns the exports and tokens that it names.
var callers = []struct {
	name  string
	roles []string
}{
	{"(no token)", nil},
	{"nobody", nil},
	{"scraper", []string{"metrics"}},
	{"reader", []string{"shop.orders"}},
	{"manager", []string{"shop.orders:manage", "shop.items:manage"}},
	{"team", []string{"service:store"}},
	{"rival", []string{"service:money"}},
	{"admin", nil},
}

const (
	anyone    = "200 200 200 200 200 200 200 200"
	anyUser   = "401 200 200 200 200 200 200 200"
	adminOnly = "401 403 403 403 403 403 403 "
)

// routeTable has a row for every route. A $word stands for something that world makes anew for each request.
var routeTable = []struct{ route, path, body, want string }{
	{"GET /health", "", "", anyone},
	{"GET /ready", "", "", anyone},
	{"GET /ready/reads", "", "", anyone},
	{"GET /docs", "", "", anyone},
	{"GET /openapi.json", "", "", anyone},
	{"GET /metrics", "", "", "401 403 200 403 403 403 403 200"},

	{"POST /auth/signup", "", `{"username": "$new", "email": "a@example.com", "password": "long enough"}`, "201 201 201 201 201 201 201 201"},
	{"POST /auth/login", "", `{"username": "admin", "password": "` + password + `"}`, anyone},
	{"POST /auth/token/refresh", "", `{"refresh_token": "made.up.token"}`, "401 401 401 401 401 401 401 401"},
	{"POST /auth/token/verify", "", `{"token": "$bearer"}`, anyone},
	{"POST /auth/logout", "", "", "401 204 204 204 204 204 204 204"},
	{"GET /auth/oidc", "", "", anyone},
	{"POST /auth/oidc/start", "", `{"redirect_uri": "/"}`, "404 404 404 404 404 404 404 404"},
	{"POST /auth/oidc/login", "", `{"redirect_uri": "/", "code": "c", "nonce": "n", "code_verifier": "` + strings.Repeat("v", 43) + `"}`, "404 404 404 404 404 404 404 404"},
	{"GET /me/devices", "", "", anyUser},
	{"DELETE /me/devices/{id}", "$token", "", "401 404 404 404 204 404 404 404"},
	{"GET /me", "", "", anyUser},
	{"GET /me/policy", "", "", anyUser},
	{"POST /me/password", "", `{"current_password": "wrong", "new_password": "long enough"}`, "401 403 403 403 403 403 403 403"},
	{"GET /tokens", "", "", anyUser},
	{"POST /tokens", "", `{"name": "ci", "expires_in": "1d"}`, "401 201 201 201 201 201 201 201"},
	{"DELETE /tokens/{id}", "$token", "", "401 404 404 404 204 404 404 204"},

	{"GET /users", "", "", adminOnly + "200"},
	{"POST /users", "", `{"username": "$new", "email": "$new@example.com", "password": "long enough", "roles": ["metrics"]}`, adminOnly + "201"},
	{"GET /users/{username}", "reader", "", adminOnly + "200"},
	{"PATCH /users/{username}", "$user", `{"add_roles": ["metrics"], "email": "$new@example.com"}`, adminOnly + "200"},
	{"DELETE /users/{username}", "$user", "", adminOnly + "204"},
	{"GET /users/{username}/devices", "manager", "", adminOnly + "200"},
	{"DELETE /users/{username}/devices/{id}", "manager $token", "", adminOnly + "204"},
	{"GET /rules", "", "", adminOnly + "200"},
	{"POST /rules", "", `{"name": "$new", "table": "shop.orders", "field": "total", "op": "equals", "value": "1", "action": "block"}`, adminOnly + "201"},
	{"GET /rules/{name}", "$rule", "", adminOnly + "200"},
	{"PUT /rules/{name}", "$rule", `{"field": "region", "op": "equals", "value": "eu", "action": "allow"}`, adminOnly + "200"},
	{"PATCH /rules/{name}", "$rule", `{"description": "x"}`, adminOnly + "200"},
	{"PATCH /rules/{name}/services", "$rule", `{"op": "add", "value": ["store"]}`, adminOnly + "200"},
	{"DELETE /rules/{name}", "$rule", "", adminOnly + "204"},
	{"POST /roles/{name}/users", "$role", `{"usernames": ["friend"]}`, adminOnly + "200"},
	{"GET /roles", "", "", adminOnly + "200"},
	{"POST /roles", "", `{"name": "$new", "grants": ["metrics"], "rules": [{"table": "shop.orders", "field": "total", "op": "equals", "value": "1", "action": "block"}]}`, adminOnly + "201"},
	{"GET /roles/{name}", "$role", "", adminOnly + "200"},
	{"PUT /roles/{name}", "$role", `{"description": "x"}`, adminOnly + "200"},
	{"PATCH /roles/{name}", "$role", `{"description": "x"}`, adminOnly + "200"},
	{"DELETE /roles/{name}", "$role", "", adminOnly + "204"},

	{"GET /services", "", "", anyUser},
	{"POST /services", "", `{"name": "$new"}`, adminOnly + "201"},
	{"GET /services/{name}", "store", "", "401 404 404 200 200 200 404 200"},
	{"PUT /services/{name}", "store", `{"description": "x"}`, adminOnly + "200"},
	{"PATCH /services/{name}", "store", `{"description": "x"}`, adminOnly + "200"},
	{"DELETE /services/{name}", "store", "", adminOnly + "409"},
	{"GET /sources", "", "", anyUser},
	{"POST /sources", "", `{"name": "shop", "url": "$url"}`, adminOnly + "409"},
	{"GET /sources/{name}", "shop", "", "401 404 404 200 200 200 404 200"},
	{"PUT /sources/{name}", "bank", `{"url": "$bank", "service": "money"}`, adminOnly + "200"},
	{"PATCH /sources/{name}", "bank", `{"node": "db1"}`, adminOnly + "200"},
	{"DELETE /sources/{name}", "absent", "", adminOnly + "404"},
	{"POST /sources/{name}/accept", "absent", "", adminOnly + "404"},
	{"GET /sources/{name}/schemas", "shop", "", "401 404 404 200 200 200 404 200"},
	{"GET /sources/{name}/tables", "shop", "", "401 404 404 200 200 200 404 200"},
	{"GET /sources/{name}/schemas/{schema}", "shop public", "", "401 404 404 200 200 200 404 200"},
	{"PUT /sources/{name}/schemas/{schema}", "shop public", `{"owner": "x"}`, "401 404 404 403 403 200 404 200"},
	{"PATCH /sources/{name}/schemas/{schema}", "shop public", `{"labels": {"a": "b"}}`, "401 404 404 403 403 200 404 200"},
	{"DELETE /sources/{name}/schemas/{schema}", "shop public", "", "401 404 404 403 403 204 404 204"},
	{"GET /sources/{name}/tables/{table}", "shop items", "", "401 404 404 404 200 200 404 200"},
	{"PUT /sources/{name}/tables/{table}", "shop orders", `{"description": "x"}`, "401 404 404 403 200 200 404 200"},
	{"PATCH /sources/{name}/tables/{table}", "shop orders", `{"labels": ["x"]}`, "401 404 404 403 200 200 404 200"},
	{"DELETE /sources/{name}/tables/{table}", "shop orders", "", "401 404 404 403 204 204 404 204"},
	{"GET /sources/{name}/tables/{table}/keys", "shop orders", "", "401 404 404 403 200 200 404 200"},
	{"GET /sources/{name}/tables/{table}/ages", "shop orders ?column=at", "", "401 404 404 403 200 200 404 200"},

	{"GET /policies", "", "", anyUser},
	{"POST /policies", "", `{"source": "shop", "table": "orders"}`, "401 403 403 403 409 409 403 409"},
	{"GET /policies/{table}", "shop.orders", "", "401 403 403 403 200 200 403 200"},
	{"PUT /policies/{table}", "shop.orders", `{"age_column": "at", "archive_after": "30d", "children": ["items"]}`, "401 403 403 403 200 200 403 200"},
	{"PATCH /policies/{table}", "shop.orders", `{"paused": false}`, "401 403 403 403 200 200 403 200"},
	{"DELETE /policies/{table}", "shop.held", "", "401 403 403 403 403 409 403 409"},
	{"GET /policies/{table}/versions", "shop.orders", "", "401 403 403 403 200 200 403 200"},
	{"POST /policies/{table}/preview", "shop.orders", `{"age_column": "at", "archive_after": "1d", "time_zone": "UTC", "children": ["items"]}`, "401 403 403 403 200 200 403 200"},
	{"GET /executions", "", "", anyUser},
	{"POST /executions", "", `{"table": "shop.orders", "kind": "restore", "dry_run": true, "restore": {"filter": "region=eq.eu", "keep": "1d"}}`, "401 403 403 403 202 202 403 202"},
	{"GET /executions/{id}", "$execution", "", "401 404 404 404 200 200 404 200"},
	{"PATCH /executions/{id}", "$execution", `{"status": "cancelled"}`, "401 404 404 404 409 409 404 409"},
	{"DELETE /executions/{id}", "$execution", "", adminOnly + "204"},
	{"GET /executions/{id}/certificate", "$execution", "", adminOnly + "404"},
	{"GET /holds", "", "", anyUser},
	{"POST /holds", "", `{"name": "$new", "table": "shop.items", "filter": "id=eq.1", "reason": "a dispute"}`, "401 403 403 403 201 201 403 201"},
	{"POST /holds/preview", "", `{"table": "shop.orders", "filter": "region=eq.eu"}`, "401 403 403 403 200 200 403 200"},
	{"GET /holds/{name}", "$hold", "", "401 404 404 404 200 200 404 200"},
	{"GET /holds/{name}/rows", "$hold", "", "401 404 404 404 200 200 404 200"},
	{"DELETE /holds/{name}", "$hold", "", adminOnly + "204"},
	{"GET /status", "", "", anyUser},
	{"GET /status/{table}/samples", "shop.orders", "", "401 403 403 200 200 200 403 200"},

	{"GET /archives", "", "", anyUser},
	{"GET /rest/v1/{table}", "shop.orders", "", "401 403 403 200 200 200 403 200"},
	{"GET /archives/{table}", "shop.orders", "", "401 403 403 200 200 200 403 200"},
	{"GET /exports", "", "", anyUser},
	{"POST /exports", "", `{"table": "shop.orders", "format": "csv", "filter": "region=eq.eu"}`, "401 403 403 202 202 202 403 202"},
	{"GET /exports/{id}", "$export", "", "401 404 404 404 200 404 404 200"},
	{"GET /exports/{id}/download", "$export", "", "401 404 404 404 200 404 404 200"},
	{"GET /exports/{id}/access", "$export ?email=manager@example.com", "", "401 404 404 404 200 404 404 200"},
	{"PATCH /exports/{id}", "$export", `{"private": false}`, "401 404 404 404 200 404 404 403"},
	{"POST /exports/{id}/shares", "$export", `{"email": "$user@example.com"}`, "401 404 404 404 201 404 404 403"},
	{"PUT /exports/{id}/shares/{email}", "$export friend@example.com", "", "401 404 404 404 200 404 404 403"},
	{"GET /exports/{id}/shares", "$export", "", "401 404 404 404 200 404 404 200"},
	{"GET /exports/{id}/shares/{email}", "$export friend@example.com", "", "401 404 404 404 200 404 404 200"},
	{"DELETE /exports/{id}/shares/{email}", "$export friend@example.com", "", "401 404 404 404 204 404 404 403"},
	{"DELETE /exports/{id}", "$spare", "", "401 404 404 404 204 404 404 403"},

	{"POST /activities", "", `{"action": "shown", "table": "shop.orders", "row": {"region": "eu"}}`, "401 403 403 201 201 201 403 201"},
	{"GET /audit", "", "", adminOnly + "200"},
	{"GET /audit/export", "", "", adminOnly + "200"},
	{"GET /alerts", "", "", anyUser},
	{"DELETE /alerts/{id}", "$alert", "", "401 404 404 404 204 204 404 204"},
	{"GET /events", "", "", anyUser},
	{"GET /system/cluster", "", "", adminOnly + "200"},
	{"GET /system/scheduler/jobs", "", "", adminOnly + "200"},
	{"POST /system/scheduler/test", "", "", adminOnly + "200"},
	{"POST /system/keys/rotate", "", "", adminOnly + "200"},
}

// world is two tenants, each with a table named orders, and every kind of caller.
type world struct {
	*rig
	shop, bank *pgtest.DB
	manager    client
	export     string
	made       int
}

func newWorld(t *testing.T) *world {
	const plenty = 1_000_000
	w := &world{rig: newRig(t, config.Server{RateLimit: config.RateLimit{Denials: plenty, FailedLogins: plenty, PerUser: plenty, PerAddress: plenty}})}
	w.shop = w.sourceDB(shopSchema + `CREATE TABLE held (id int PRIMARY KEY);`)
	w.bank = w.shop.Server.Database(t)
	w.bank.Exec(strings.ReplaceAll(shopSchema, "'eu'", "'vault'"))
	w.register(model.Source{Name: "shop", URL: w.shop.URL, Service: "store"}, ordersPolicy, model.Policy{Table: "held", Hold: true})
	w.register(model.Source{Name: "bank", URL: w.bank.URL, Service: "money"}, ordersPolicy)
	w.runWorkers()
	w.awaitMirrors(5)
	for _, caller := range callers[1 : len(callers)-1] {
		w.user(caller.name, caller.roles...)
	}
	w.user("friend")
	w.manager = w.as("manager")
	for _, source := range []string{"shop", "bank"} {
		w.admin.execute(`{"table": "`+source+`.orders"}`).has("status", "succeeded").has("rows", "6")
	}
	w.export = w.manager.post("/exports", `{"table": "orders"}`).want(202).at("id")
	pgtest.Eventually(t, "the export is made", func() bool { return w.manager.get("/exports/"+w.export).at("status") == "succeeded" })
	return w
}

func (w *world) as(name string) client {
	if user, err := accounts.Get(w.store.Local(), name); err == nil {
		return w.loginAs(user)
	}
	return w.stranger
}

// fill replaces each $word.
func (w *world) fill(text string) string {
	w.made++
	name := fmt.Sprint("n", w.made)
	for word, value := range map[string]func() string{
		"$new":    func() string { return name },
		"$url":    func() string { return w.shop.URL },
		"$bank":   func() string { return w.bank.URL },
		"$export": func() string { return w.export },
		"$bearer": func() string { return strings.TrimPrefix(w.manager.headers["Authorization"], "Bearer ") },
		"$user":   func() string { w.user(name); return name },
		"$role":   func() string { return w.admin.post("/roles", `{"name": "`+name+`"}`).want(201).at("name") },
		"$rule": func() string {
			return w.admin.post("/rules", `{"name": "`+name+`", "field": "id", "op": "equals", "action": "block"}`).want(201).at("name")
		},
		"$hold": func() string {
			return w.manager.post("/holds", `{"name": "`+name+`", "table": "shop.items", "filter": "id=eq.1", "reason": "a dispute"}`).want(201).at("name")
		},
		"$token": func() string { return w.manager.post("/tokens", `{"name": "ci"}`).want(201).at("id") },
		"$spare": func() string { return w.manager.post("/exports", `{"table": "orders"}`).want(202).at("id") },
		"$execution": func() string {
			return w.archive.Value(`INSERT INTO pgstow.executions (source, table_name, kind, status) VALUES ('shop', 'orders', 'archive', 'succeeded') RETURNING id`)
		},
		"$alert": func() string {
			w.server.options.Alerts.Raise(model.Alert{Kind: name, Source: "shop", Table: "orders"})
			return w.admin.get("/alerts").at("items.0.id")
		},
	} {
		if strings.Contains(text, word) {
			text = strings.ReplaceAll(text, word, value())
		}
	}
	return text
}

// pathOf fills a pattern's parameters from values, and adds any value left over.
func pathOf(pattern string, values []string) string {
	if strings.HasPrefix(pattern, restPrefix) {
		pattern = "/" + pattern
	}
	parts := strings.Split(pattern, "/")
	for i, part := range parts {
		if strings.HasPrefix(part, "{") {
			parts[i], values = values[0], values[1:]
		}
	}
	return strings.Join(parts, "/") + strings.Join(values, "")
}

func TestEveryRouteHasARow(t *testing.T) {
	err := chi.Walk(must(New(Options{})).router, func(method, pattern string, _ http.Handler, _ ...func(http.Handler) http.Handler) error {
		route := method + " " + strings.TrimPrefix(pattern, prefix)
		listed := slices.ContainsFunc(routeTable, func(row struct{ route, path, body, want string }) bool { return row.route == route })
		if !listed && pattern != "/*" && pattern != "/api/*" { // The console's files, and the answer to an unknown path.
			t.Errorf("add a row for %s to routeTable", route)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func (w *world) tryEveryRouteAsEveryCaller(t *testing.T) {
	clients := make([]client, len(callers))
	for _, row := range routeTable {
		method, pattern, _ := strings.Cut(row.route, " ")
		for i, caller := range callers {
			if clients[i].url == "" {
				clients[i] = w.as(caller.name)
			}
			got := clients[i].do(method, pathOf(pattern, strings.Fields(w.fill(row.path))), w.fill(row.body))
			if want := strings.Fields(row.want)[i]; fmt.Sprint(got.status) != want {
				t.Errorf("%s as %s: got %d, want %s: %s", row.route, caller.name, got.status, want, got.body)
			}
			w.checkAgainstOpenAPI(t, method, pattern, got)
			if caller.name != "admin" && caller.name != "rival" && !strings.HasSuffix(pattern, "openapi.json") {
				got.lacks("bank", "money", "vault")
			}
			if strings.HasSuffix(pattern, "logout") {
				clients[i] = client{}
			}
		}
	}
}

// TestTenants shares one world, which takes a while to make.
func TestTenants(t *testing.T) {
	w := newWorld(t)
	t.Run("a table of the same name", w.tryTheSameName)
	t.Run("every route as every caller", w.tryEveryRouteAsEveryCaller)
	t.Run("SQL in every parameter", w.trySQLInEveryParameter)
}

func (w *world) tryTheSameName(t *testing.T) {
	team, rival, reader := w.as("team"), w.as("rival"), w.as("reader")
	team.get("/archives/orders?select=region&id=eq.1").want(200).has("items.*.region", "eu")
	rival.get("/archives/orders?select=region&id=eq.1").want(200).has("items.*.region", "vault")
	w.admin.get("/archives/orders").want(409, "bank.public.orders", "shop.public.orders")
	w.admin.get("/policies/orders").want(409)
	w.admin.get("/archives/nothing").want(404)

	for _, path := range []string{
		"/sources", "/services", "/policies", "/executions", "/status", "/archives", "/me/policy", "/policies/orders", "/executions?table=orders",
	} {
		rival.get(path).want(200, "bank").lacks("shop", "store")
	}
	for _, path := range []string{"/status", "/archives", "/sources/shop/tables", "/me/policy"} {
		reader.get(path).want(200, "orders").lacks(`"items"}`, `"table":"items"`, "public.items", "held\"")
	}
	w.manager.get("/policies").has("items.*.id", "shop.public.orders")

	// What exists and what does not must look the same.
	for _, path := range []string{"/archives/%s.orders", "/policies/%s.orders", "/sources/%s", "/sources/%s/tables", "/executions?table=%s.orders", "/executions?source=%s"} {
		present, absent := rival.get(fmt.Sprintf(path, "shop")), rival.get(fmt.Sprintf(path, "none"))
		if present.status != absent.status || present.body != absent.body {
			t.Errorf("%s tells them apart:\n%s%s", path, present.body, absent.body)
		}
	}
}
