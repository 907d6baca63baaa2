//go:build compat

package compat

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/test/pgtest"
)

// written lists, parents first, the tables that the application writes to before and during the upgrade.
var written = []string{"orders", "items", "logs", "readings", "contracts"}

const (
	columns     = "id, at, region, amount, extra"
	ruledRows   = "/archives/orders?id=lte.40&order=id"
	tieredRows  = "/archives/events?order=id&limit=1000"
	viewColumns = `SELECT concat_ws(' ', table_schema, table_name, ordinal_position, column_name, udt_name)
		FROM information_schema.columns JOIN information_schema.views USING (table_schema, table_name) WHERE table_schema IN ('app', 'pgstow')`
)

func TestTheCurrentBuildTakesOverFromTheRelease(t *testing.T) {
	in := install(t, releasedBinary(t))
	in.insert(1, 20, "'2020-01-01'")
	in.insert(21, 40, "now()")
	events := in.source.Value("SELECT * FROM events ORDER BY id")
	in.run("once")
	in.delete(21)
	pgtest.Eventually(t, "the release has tiered the events", func() bool {
		in.run("once")
		return in.archive.Value("SELECT count(*) FROM app.events") == "0"
	})
	if files, _ := filepath.Glob(filepath.Join(in.folder, "tier", "*")); len(files) == 0 {
		t.Fatal("the release wrote no Parquet file")
	}
	var export, token string
	in.serve(func(admin client) { export, token = addAccounts(admin) })
	released := in.observe(export, token)

	// Only the released slot can tell of row 60, which comes and goes while nothing runs.
	in.insert(51, 55, "'2020-06-01'")
	in.insert(56, 60, "now()")
	in.delete(60)
	ledger := in.archive.Value("SELECT live_table FROM pgstow.tables WHERE table_name = 'ledger'")
	ledgerVersions := in.archive.Value("SELECT xmin FROM " + ledger + " ORDER BY id")

	in.binary = pgtest.Binary(t)
	// A reconcile or a new copy would ask for the ledger, and wait for this lock.
	locker := in.source.Connect()
	_, err := locker.Exec(t.Context(), "BEGIN; LOCK ledger")
	pgtest.Must(t, err)
	in.run("once")
	_, err = locker.Exec(t.Context(), "ROLLBACK")
	pgtest.Must(t, err)
	in.archive.Expect("SELECT sum(repaired) FROM pgstow.executions", "0")
	in.archive.Expect("SELECT xmin FROM "+ledger+" ORDER BY id", ledgerVersions)
	for _, table := range written {
		want := "archived 5, deleted 1, live 4"
		if table == "contracts" {
			want = "deleted 1, live 9"
		}
		in.archive.Expect(`SELECT string_agg(state || ' ' || n, ', ' ORDER BY state) FROM (
			SELECT _stow_state AS state, count(*) AS n FROM app.`+table+` WHERE id > 40 GROUP BY 1) AS states`, want)
		in.archive.Expect("SELECT "+columns+" FROM app."+table+" WHERE _stow_state = 'live' ORDER BY id", in.source.Value("SELECT * FROM "+table+" ORDER BY id"))
	}
	current := in.observe(export, token)
	for what, atLeast := range map[string]int{
		"commands and flags": 80, "routes and their fields": 1000, "fields of commands": 40, "columns of views": 40,
		"rows of views": 200, "values in replies": 1000, "export's bytes": 1,
	} {
		remain(t, what, atLeast, released[what], current[what])
	}
	in.run("restore", "--table", "events", "--where", "true")
	in.source.Expect("SELECT * FROM events ORDER BY id", events)
}

func (in *installation) insert(first, last int, since string) {
	in.t.Helper()
	for _, table := range written {
		in.source.Exec(fmt.Sprintf("INSERT INTO %s SELECT * FROM sample(%d, %d, %s)", table, first, last, since))
	}
}

func (in *installation) delete(id int) {
	in.t.Helper()
	for i := range written {
		in.source.Exec(fmt.Sprintf("DELETE FROM %s WHERE id = %d", written[len(written)-1-i], id))
	}
}

// addAccounts fills the store with a role, two users, a legal hold, a shared export and an API token.
func addAccounts(admin client) (export, token string) {
	admin.t.Helper()
	admin.call("POST", "/roles", object{"name": "europe", "grants": []string{"app.orders"},
		"rules": []object{{"table": "app.orders", "field": "region", "op": "equals", "value": "eu", "action": "allow"}}})
	for name, roles := range map[string][]string{"analyst": {"europe", "contracts:manage"}, "guest": {}} {
		admin.call("POST", "/users", object{"username": name, "email": name + "@example.com", "password": password, "roles": roles})
	}
	admin.call("PATCH", "/policies/contracts", object{"hold": true})
	analyst := admin.as("analyst")
	token, _ = analyst.call("POST", "/tokens", object{"name": "reports"})["token"].(string)
	export = fmt.Sprint("/exports/", analyst.call("POST", "/exports", object{"table": "orders", "format": "parquet", "private": false})["id"])
	pgtest.Eventually(admin.t, "the export is made", func() bool { return analyst.call("GET", export, nil)["status"] == "succeeded" })
	analyst.call("POST", export+"/shares", object{"email": "guest@example.com"})
	return export, token
}

// observe records, by kind, all that a user can see of the installation and that an upgrade must keep.
func (in *installation) observe(export, token string) map[string]names {
	in.t.Helper()
	seen := map[string]names{
		"commands and flags": commands(in.t, names{}, in.binary), "columns of views": lines(names{}, "", in.archive.Value(viewColumns)),
		"fields of commands": {}, "rows of views": {}, "values in replies": {},
	}
	for _, command := range []string{"check", "once", "status", "verify"} {
		fields(seen["fields of commands"], command, in.run(command))
	}
	for _, table := range written {
		lines(seen["rows of views"], table, in.archive.Value(
			"SELECT count(*), _stow_state, _stow_archived_at, "+columns+" FROM app."+table+" WHERE id <= 40 GROUP BY _stow_state, _stow_archived_at, "+columns))
	}
	in.serve(func(admin client) {
		analyst, script := admin.as("analyst"), admin
		script.Token = token
		replies := seen["values in replies"]
		values(replies, "by a row rule", analyst.call("GET", ruledRows, nil)["items"])
		values(replies, "by an API token", script.call("GET", ruledRows, nil)["items"])
		values(replies, "tiered", admin.call("GET", tieredRows, nil)["items"])
		values(replies, "roles", admin.call("GET", "/users/analyst", nil)["roles"])
		values(replies, "legal hold", admin.call("GET", "/policies/contracts", nil)["hold"])
		analyst.refuses("GET", "/archives/logs", nil)
		analyst.refuses("PATCH", "/policies/contracts", object{"hold": false})
		seen["export's bytes"] = names{fmt.Sprintf("%x", admin.as("guest").download("/api/v1"+export+"/download")): true}
		seen["routes and their fields"] = routes(parse(in.t, admin.download("/openapi.json")))
		if alerts := fmt.Sprint(admin.call("GET", "/alerts?state=all", nil)); strings.Contains(alerts, "kind:reconcile") || strings.Contains(alerts, "kind:table_broken") {
			in.t.Errorf("unexpected alerts: %s", alerts)
		}
	})
	return seen
}

func lines(found names, label, text string) names {
	for line := range strings.Lines(text) {
		found[label+" "+strings.TrimSpace(line)] = true
	}
	return found
}

// values adds every value in a JSON reply under its path, and the length of every list.
func values(found names, path string, value any) {
	switch value := value.(type) {
	case object:
		for name, child := range value {
			values(found, path+"."+name, child)
		}
	case []any:
		found[fmt.Sprint(path, " has ", len(value))] = true
		for i, child := range value {
			values(found, fmt.Sprint(path, "[", i, "]"), child)
		}
	default:
		found[fmt.Sprint(path, " = ", value)] = true
	}
}
