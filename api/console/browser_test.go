//go:build browser

package console_test

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/pgstow/pgstow/internal/sandbox/daemonproc"
	"github.com/pgstow/pgstow/internal/sandbox/demo"
	"github.com/pgstow/pgstow/test/pgtest"
)

const (
	markup    = `<img src=x onerror="document.title='run'"><b>bold</b>`
	bigNumber = "9007199254740993"
	password  = "a long enough password"
)

type shop struct{ *demo.Shop }

func (s shop) sql(t *testing.T, sql string) string {
	t.Helper()
	out, err := s.Source.Query(t.Context(), demo.SourceDB, sql)
	must(t, err)
	return out
}

func (s shop) await(t *testing.T, sql, want string) {
	t.Helper()
	pgtest.Eventually(t, sql+" gives "+want, func() bool { return s.sql(t, sql) == want })
}

func (s shop) admin(t *testing.T) *tab {
	t.Helper()
	b := newTab(t, s.Daemon.URL)
	b.signIn("admin", s.Daemon.Password)
	return b
}

// TestConsole follows the demo's shop through a day's work. Each part builds on those before it.
func TestConsole(t *testing.T) {
	opened, err := demo.Open(t.Context(), pgtest.Binary(t), 0, 3000)
	must(t, err)
	t.Cleanup(func() { must(t, opened.Close()) })
	s := shop{opened}
	s.sql(t, `ALTER TABLE tickets ADD reference bigint, ADD "<i>note</i>" jsonb;
		UPDATE tickets SET subject = $$`+markup+`$$, reference = `+bigNumber+`, "<i>note</i>" = '{"n": `+bigNumber+`}' WHERE id = 1`)
	for _, part := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"session", s.session}, {"overview", s.overview}, {"policy", s.policy}, {"cancel", s.cancel},
		{"browse and restore", s.browse}, {"users and roles", s.people}, {"export", s.export},
		{"sources", s.sources}, {"policy keys", s.policyKeys}, {"hold and erase rows", s.governance}, {"hold", s.hold},
	} {
		if !t.Run(part.name, part.run) {
			return
		}
	}
}

func (s shop) session(t *testing.T) {
	b := newTab(t, s.Daemon.URL)
	b.enter("username", "admin", "password", "wrong"+kb.Enter)
	b.until("a refusal", `scope.querySelector("[role=alert]")`)
	b.look("login")
	b.signIn("admin", s.Daemon.Password)

	b.eval(`sessionStorage.setItem("access_token", "expired")`)
	b.visit("admin")
	b.press("New token")
	b.enter("name", "prometheus"+kb.Enter)
	b.see("not shown again")
	must(t, (&daemonproc.Client{URL: s.Daemon.URL, Token: b.eval(`document.querySelector("dialog pre").innerText`)}).Call(t.Context(), http.MethodGet, "/me", nil, nil))
	b.confirm("Close")
	b.look("account")
	b.press("Revoke prometheus")
	b.miss("prometheus")

	b.press("Sign out")
	b.see("Create an account")
	b.press("Create an account")
	b.enter("username", "newcomer", "email", "newcomer@example.com", "password", password+kb.Enter)
	b.see("Your roles include no table yet")
	b.visit("newcomer")
	b.enter("current_password", password, "new_password", "another "+password+kb.Enter)
	b.see("Your password is changed", "Sign out")
}

func (s shop) overview(t *testing.T) {
	b := s.admin(t)
	b.see("WAL held", "leaves with orders", "leader")
	must(t, s.Remove(t.Context()))
	b.until("the archived rows to show without a reload", `parseInt([...scope.querySelectorAll("dt")].find((e) => e.innerText === "Rows archived").nextSibling.innerText)`)
	must(t, s.AddHistory(t.Context()))
	b.do(chromedp.Reload())
	b.until("a chart of each table", `scope.querySelectorAll("svg.chart").length === 3`)
	b.see("keeping up", "Taken off the source")
	b.look("overview")

	const background = "getComputedStyle(document.body).backgroundColor"
	before := b.eval(background)
	b.press("Theme")
	b.do(chromedp.Reload())
	b.see("WAL held")
	if b.eval(background) == before {
		t.Error("the other theme did not outlast a reload")
	}
	b.press("API")
	b.see("openapi.json")
	if b.eval(background) == before {
		t.Error("the API reference does not follow the theme")
	}
	b.look("reference")
}

func (s shop) policy(t *testing.T) {
	b := s.admin(t)
	b.visit("Tables")
	b.see("tickets", "opened_at")
	b.look("tables")
	b.enter("search", "tickets")
	b.miss("customers")
	b.press("New policy")
	b.enter("archive_after", "soon"+kb.Enter)
	b.see("is not an age")
	b.until("the field to be marked", `scope.querySelector("[name=archive_after]").ariaInvalid === "true"`)

	b.enter("children", "none", "archive_after", "1y"+kb.Enter)
	b.see("ticket_messages", "holds back", "old enough to leave")
	b.enter("children", "chosen")
	b.tick("Children to choose: ticket_messages")
	b.until("Save to wait for a new preview", `scope.querySelector("button:disabled")?.innerText === "Save"`)
	b.press("Preview")
	b.see("rows to leave")
	b.miss("holds back")
	b.look("policy")
	if s.Daemon.Call(t.Context(), http.MethodGet, "/policies/shop.tickets", nil, nil) == nil || s.sql(t, "SELECT count(*) FROM tickets") != "6000" {
		t.Fatal("a preview changed something")
	}
	b.press("More settings")
	b.enter("max_rows_per_second", "20", "batch_rows", "10", "schedule", "0 0 29 2 *"+kb.Enter)
	b.look("policy-settings")
	b.press("Save")
	b.see("with ticket_messages")
	b.look("policies")
}

func (s shop) cancel(t *testing.T) {
	b := s.admin(t)
	b.visit("Policies")
	b.press("Run shop.tickets")
	b.confirm("Run")
	b.until("progress", `scope.querySelector("progress")?.value > 0`)
	b.look("executions")
	b.press("Cancel")
	b.until("the execution to end", `scope.querySelector("tbody").innerText.includes("cancelled")`)
	s.await(t, "SELECT min(id) > 1, min(opened_at) < now() - interval '13 months' FROM tickets", "t|t")
}

func (s shop) browse(t *testing.T) {
	b := s.admin(t)
	b.visit("Archive")
	b.look("archives")
	b.press("shop.orders")
	b.see("Next page")
	b.press("total")
	b.press("total ↑")
	b.see("total ↓")
	b.look("browser")
	b.press("Next page")
	b.see("First page")

	b.visit("Archive")
	b.press("shop.tickets")
	b.enter("value", "one"+kb.Enter)
	b.until("a refusal", `scope.querySelector("[role=alert]")`)
	b.press("Remove filter id=eq.one")
	b.miss("id=eq.one")
	b.enter("value", "1"+kb.Enter)
	b.see("id=eq.1", markup, "<i>note</i>", "\t"+bigNumber, `{"n":`+bigNumber+`}`)
	b.press("Open")
	b.see("One row", markup)
	b.until("the markup to stay text", `!document.querySelector("main img, main b, dialog img, dialog b") && document.title !== "run"`)
	b.look("row")
	b.confirm("Its rows in shop.ticket_messages")
	b.see("ticket_id=eq.1", "2 rows match", "integer")
	b.press("Open")
	b.confirm("Its parent in shop.tickets")
	b.see("1 row matches")
	b.press("Remove filter _stow_state=in.(live,archived,deleted)")
	b.miss("_stow_state=in")

	b.press("Restore")
	b.press("Dry run")
	b.see("ticket_messages: 2 rows")
	b.look("restore")
	s.await(t, "SELECT count(*) FROM tickets WHERE id = 1", "0")
	b.confirm("Restore")
	s.await(t, "SELECT subject, (SELECT count(*) FROM ticket_messages WHERE ticket_id = 1) FROM tickets WHERE id = 1", markup+"|2")
}

func (s shop) people(t *testing.T) {
	b := s.admin(t)
	b.visit("Roles")
	b.press("Add a role")
	b.press("Add a row rule")
	b.tick("Grants: shop.public.orders")
	b.enter("name", "refunds", "table", "shop.orders", "field", "status", "value", "refunded")
	b.look("role")
	b.confirm("Save")
	b.see("allow shop.orders where status equals refunded")
	b.look("roles")
	b.visit("Users")
	b.press("Add a user")
	b.enter("username", "clerk", "email", "clerk@example.com", "password", password)
	b.tick("Roles: refunds")
	b.look("user")
	b.confirm("Add")
	b.see("clerk@example.com")
	b.look("users")

	clerk := newTab(t, s.Daemon.URL)
	clerk.signIn("clerk", password)
	clerk.see("hidden by row rules")
	clerk.miss("page_views", "Policies", "Users", "Audit log", "Nodes")
	clerk.look("overview-limited")
	clerk.press("orders")
	clerk.see("refunded", "only some")
	clerk.miss("delivered", "Restore")
	clerk.eval(`location.hash = "#/users"`)
	clerk.see("Not available")

	b.visit("Audit log")
	b.enter("actor", "clerk"+kb.Enter)
	b.until("the clerk's read", `scope.innerText.includes("shop.public.orders") && !scope.innerText.includes("user.create") || void dispatchEvent(new Event("hashchange"))`)
	b.look("audit")
}

func (s shop) export(t *testing.T) {
	b := s.admin(t)
	b.visit("Archive")
	b.press("shop.orders")
	b.enter("column", "status", "value", "refunded"+kb.Enter)
	b.see("status=eq.refunded")
	b.press("Export")
	b.confirm("Export")
	b.see("succeeded")
	b.press("Share")
	b.enter("email", "clerk@example.com"+kb.Enter)
	b.see("Unshare")
	b.look("share")
	b.confirm("Close")
	b.look("exports")

	clerk := newTab(t, s.Daemon.URL)
	clerk.signIn("clerk", password)
	clerk.visit("Exports")
	clerk.press("Download")
	var csv []byte
	pgtest.Eventually(t, "the file arrives", func() bool {
		csv, _ = os.ReadFile(filepath.Join(clerk.downloads, "shop.orders.csv"))
		return strings.Contains(string(csv), "refunded")
	})
	if strings.Contains(string(csv), "delivered") {
		t.Error("the export ignored its filter")
	}
}

func (s shop) sources(t *testing.T) {
	b := s.admin(t)
	b.visit("Sources")
	b.press("Add a service")
	b.enter("name", "storefront", "description", "The shop's team")
	b.confirm("Save")
	b.see("The shop's team")
	b.press("Edit shop")
	b.enter("service", "storefront")
	b.look("source")
	b.confirm("Check and save")
	b.until("the source to join the service", `scope.querySelector("tbody").innerText.includes("storefront")`)
	b.look("sources")
}

func (s shop) policyKeys(t *testing.T) {
	b := s.admin(t)
	b.visit("Policies")
	b.press("shop.page_views")
	b.press("Which rows")
	b.press("Add an override")
	b.enter("override_name", "basket", "override_column", "path", "override_value", "/basket", "override_archive_after", "1d", "override_purge_after", "1s", "keep_last", "2")
	b.tick("For each: path")
	b.press("Preview")
	b.see("Under basket", "will be gone for good")
	b.look("policy-keys")
	b.press("Save")
	b.enter("table_name", "orders"+kb.Enter)
	b.see("not the table's name")
	b.look("purge")
	b.enter("table_name", "page_views")
	b.confirm("Save and purge")
	b.press("shop.page_views")
	b.see("Versions", `{"rows":2,"per":["path"]}`, `"name":"basket"`)
	b.look("policy-versions")

	b.visit("Policies")
	b.press("Run shop.page_views")
	b.enter("kind", "purge")
	b.press("Run")
	b.see("will be gone for good")
	b.enter("table_name", "page_views")
	b.confirm("Purge")
	s.awaitHistory(t, `SELECT count(*) FROM shop.page_views WHERE path = '/basket' AND _stow_state <> 'live'`, "0")
}

func (s shop) awaitHistory(t *testing.T, sql, want string) {
	t.Helper()
	pgtest.Eventually(t, sql+" gives "+want, func() bool {
		got, err := s.Archive.Query(t.Context(), demo.ArchiveDB, sql)
		must(t, err)
		return got == want
	})
}

func (s shop) governance(t *testing.T) {
	b := s.admin(t)
	filtered := func(filter string) {
		b.eval(`location.hash = "#/archives/shop.public.orders?` + filter + `"`)
		b.see(filter)
	}
	filtered("id=eq.1")
	b.press("Hold")
	b.see("order_items")
	b.enter("name", "dispute", "reason", "A customer's claim")
	b.look("hold")
	b.confirm("Place hold")
	b.see("A customer's claim")

	filtered("id=lte.2")
	b.press("Erase")
	b.see("gone for good", "held by dispute")
	b.look("erase")
	b.enter("table_name", "orders")
	b.confirm("Erase")
	s.awaitHistory(t, `SELECT string_agg(id::text, ',') FROM shop.orders WHERE id <= 2`, "1")
	s.awaitHistory(t, `SELECT count(*) FROM pgstow.executions WHERE kind = 'erase' AND finished_at IS NULL`, "0")
	b.visit("Holds and erasures")
	b.look("governance")
	b.press("Certificate")
	b.see("Beyond pgstow's reach")
	b.look("certificate")
	b.confirm("Close")
	b.press("Lift dispute")
	b.confirm("Lift hold")
	b.see("No rows are held")
}

func (s shop) hold(t *testing.T) {
	b := s.admin(t)
	b.visit("Policies")
	b.press("Hold shop.tickets")
	b.confirm("Place hold")
	b.see("legal hold")
	b.press("Run shop.tickets")
	b.confirm("Run")
	b.until("the execution to be held", `scope.querySelector("tbody").innerText.includes("held")`)
	b.visit("Policies")
	b.press("Lift hold shop.tickets")
	b.confirm("Lift hold")
	b.miss("legal hold")

	b.press("shop.tickets")
	b.enter("purge_after", "5y"+kb.Enter)
	b.press("Save")
	b.see("deleted for good")
	b.enter("table_name", "tickets")
	b.confirm("Save and purge")
	b.see("after 5y")

	s.sql(t, "ALTER TABLE page_views DROP CONSTRAINT page_views_pkey")
	b.visit("Overview")
	b.see("table broken")
	b.look("overview-alert")
}
