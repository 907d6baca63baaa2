package api

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
)

// sequenceCallers are the columns of sequences: who manages the parent alone, both tables, both with a
// row rule on the parent, both with one on the child, and the whole service with one on the child.
var sequenceCallers = []string{"parent", "both", "blind-parent", "blind-child", "blind-team", "admin"}

// sequences are calls that could add up to a loss which none of them is alone. Each starts from the given policies
// of orders and items, and want has the status of its last call, or of the first that fails, for each caller.
var sequences = []struct {
	name, orders, items string
	calls               []string
	want                string
}{
	{"clear the children", withItems, "", []string{patchOrders + `{"children": null}`}, "403 200 403 403 403 200"},
	{"clear them by PUT", `"children": "all"`, "", []string{`PUT /policies/orders {}`}, "403 200 403 403 403 200"},
	{"delete and add without them", withItems, "", []string{"DELETE /policies/orders ", `POST /policies {"table": "shop.orders"}`}, "403 201 403 403 403 201"},
	{"clear them under a hold", withItems + `, "hold": true`, "", []string{patchOrders + `{"children": null}`}, "403 403 403 403 403 200"},
	{"place a hold, then clear them", withItems, "", []string{patchOrders + `{"hold": true}`, patchOrders + `{"children": []}`}, "403 403 403 403 403 200"},
	{"purge on schedule", withItems, "", []string{patchOrders + `{"purge_after": "1s"}`}, "403 200 403 403 403 200"},
	{"forget", `"paused": false`, "", []string{patchOrders + `{"on_source_delete": "forget"}`}, "200 200 403 200 200 200"},
	{"shorten while paused, then resume", `"purge_after": "7y"`, "",
		[]string{patchOrders + `{"paused": true}`, patchOrders + `{"purge_after": "1s"}`, patchOrders + `{"paused": false}`}, "200 200 403 200 200 200"},
	{"resume a purge", withItems + `, "purge_after": "1s", "paused": true`, "", []string{patchOrders + `{"paused": false}`}, "403 200 403 403 403 200"},
	{"keep for longer, then pause", withItems + `, "purge_after": "7y"`, "",
		[]string{patchOrders + `{"purge_after": "9y"}`, patchOrders + `{"paused": true}`}, "403 200 200 200 200 200"},
	{"start a purge", withItems + `, "purge_after": "7y"`, "", []string{`POST /executions {"table": "orders", "kind": "purge"}`}, "403 202 403 403 403 202"},
	{"hand a child to its parent's purge", withItems + `, "purge_after": "7y"`, "{}", []string{"DELETE /policies/items "}, "403 204 204 403 403 204"},
	{"probe a table by a reference", `"paused": false`, "",
		[]string{`POST /policies/orders/preview {"references": [{"table": "items", "columns": ["id"]}]}`}, "403 200 403 403 403 200"},
	{"drop an override", `"overrides": [{"name": "eu", "where": "region = 'eu'", "archive_after": "never"}]`, "",
		[]string{patchOrders + `{"overrides": []}`}, "403 403 403 403 403 200"},
	{"delete and add without it", `"overrides": [{"name": "eu", "where": "region = 'eu'", "archive_after": "never"}]`, "",
		[]string{"DELETE /policies/orders ", `POST /policies {"table": "shop.orders"}`}, "403 403 403 403 403 201"},
}

const (
	withItems   = `"children": ["items"]`
	patchOrders = "PATCH /policies/orders "
)

// setPolicy stores a policy from its JSON keys with no check of rights, or deletes it if there are none.
func (r *rig) setPolicy(table, keys string) {
	r.update(func(tx *kv.Tx) error {
		p := model.Policy{Table: table}
		if keys != "" {
			if err := json.Unmarshal([]byte(keys), &p); err != nil {
				return err
			}
		}
		if _, err := registry.PutPolicy(tx, "shop", p, "test"); err != nil || keys != "" {
			return err
		}
		return registry.DeletePolicy(tx, "shop", p.Name(), "test")
	})
}

func TestSequencesOfCallsAsEveryManager(t *testing.T) {
	r := newRig(t, config.Server{RateLimit: config.RateLimit{Denials: 1000}})
	r.register(model.Source{Name: "shop", URL: r.sourceDB(shopSchema).URL, Service: "store"})
	const both = `"shop.orders:manage", "shop.items:manage"`
	for name, role := range map[string][2]string{"blind-parent": {both, "orders"}, "blind-child": {both, "items"}, "blind-team": {`"service:store"`, "items"}} {
		r.admin.post("/roles", `{"name": "`+name+`", "grants": [`+role[0]+`],
			"rules": [{"table": "shop.`+role[1]+`", "field": "id", "op": "equals", "value": "1", "action": "block"}]}`).want(201)
		r.user(name, name)
	}
	r.user("parent", "shop.orders:manage")
	r.user("both", "shop.orders:manage", "shop.items:manage")
	clients := each(sequenceCallers, func(name string) client { return r.loginAs(must(accounts.Get(r.store.Local(), name))) })

	for _, sequence := range sequences {
		for i, caller := range clients {
			r.setPolicy("orders", `{"age_column": "at", "archive_after": "30d", `+sequence.orders+`}`)
			r.setPolicy("items", sequence.items)
			var last answer
			for _, call := range sequence.calls {
				parts := strings.SplitN(call, " ", 3)
				if last = caller.do(parts[0], parts[1], parts[2]); last.status >= 400 {
					break
				}
			}
			if want := strings.Fields(sequence.want)[i]; fmt.Sprint(last.status) != want {
				t.Errorf("%s, as %s: got %d, want %s: %s", sequence.name, sequenceCallers[i], last.status, want, last.body)
			}
		}
	}

	// Warnings may count rows.
	r.setPolicy("orders", `{"age_column": "at", "archive_after": "30d", "drop_partitions": true, `+withItems+`}`)
	clients[slices.Index(sequenceCallers, "both")].post("/policies/orders/preview", "").want(200, `"code":"drop_partitions"`)
	clients[slices.Index(sequenceCallers, "blind-child")].post("/policies/orders/preview", "").want(200).lacks(`"code":"drop_partitions"`)

	// Errors quote rows only to those who may read them all.
	r.setPolicy("orders", `{`+withItems+`}`)
	for _, table := range []string{"orders", ""} {
		r.server.options.Alerts.Raise(model.Alert{Kind: model.AlertExecutionFailed, Source: "shop", Table: table, Message: "bad value: merger"})
	}
	r.archive.Exec(`INSERT INTO pgstow.executions (source, table_name, kind, status, error) VALUES ('shop', 'orders', 'archive', 'failed', 'bad value: merger')`)
	for i, caller := range clients {
		for _, path := range []string{"/alerts", "/executions?status=failed"} {
			if got := caller.get(path).want(200, "failed"); sequenceCallers[i] == "both" || sequenceCallers[i] == "admin" {
				got.want(200, "merger")
			} else {
				got.lacks("merger")
			}
		}
	}
}
