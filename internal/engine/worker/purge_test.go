package worker_test

import (
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

func purgeAfter(age model.Age, from string) func(*model.Policy) {
	return func(p *model.Policy) { p.PurgeAfter, p.PurgeFrom = age, from }
}

func (l *lab) purge(table, pattern string) model.Execution {
	l.t.Helper()
	e := l.run(table, model.KindPurge, model.Request{})
	l.expect(pattern, e)
	return e
}

// backdate makes cold rows of the first table look archived some days ago.
func (l *lab) backdate(where, days string) {
	l.t.Helper()
	l.arc.Exec(`SET pgstow.writer = on; SELECT pgstow.open_partition(1, now() - interval '` + days + ` days');
		UPDATE pgstow_data.cold_1 SET _stow_archived_at = now() - interval '` + days + ` days' WHERE ` + where + `;
		UPDATE pgstow.partitions SET entered = departed + (SELECT count(*) FROM pgstow_data.cold_1 WHERE tableoid = name::regclass); RESET pgstow.writer`)
}

func TestPurgeIsExactAndDropsWholePartitions(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes VALUES (1, aged(900)), (2, aged(99)), (3, aged(99)), (4, aged(99)), (5, aged(99)), (6, aged(1))`)
	l.policy("notes", purgeAfter("2y", ""))
	l.once("rows=5")
	l.purge("notes", "rows=0")
	l.policy("notes", purgeAfter("2y", model.PurgeFromAge), func(p *model.Policy) { p.Hold = true })
	l.purge("notes", "rows=0 held: .*legal hold")
	l.policy("notes", purgeAfter("2y", model.PurgeFromAge))
	l.purge("notes", "rows=1")

	l.backdate("id = 2", "300")
	l.backdate("id = 3", "100.01")
	l.backdate("id = 4", "99.99")
	l.policy("notes", purgeAfter("100d", ""))
	l.expect("rows=2", l.run("notes", model.KindPurge, model.Request{DryRun: true}))
	l.purge("notes", "rows=2")
	l.history("app.notes", "id", "4:archived 5:archived 6:live")
	l.arc.Expect(`SELECT count(*) FROM pgstow.partitions WHERE starts < now() - interval '200 days'`, "0")
	l.expect("rows=1", l.run("notes", model.KindVerify, model.Request{}))
}

func TestChildrenArePurgedWithTheirParent(t *testing.T) {
	l := newLab(t, shop)
	l.policy("orders", allChildren, purgeAfter("600d", model.PurgeFromAge))
	l.once("rows=5")
	if e := l.purge("orders", "rows=2"); e.Children["lines"] != 4 || e.Children["parcels"] != 4 {
		t.Fatalf("children counted as %v", e.Children)
	}
	l.arc.Expect(`SELECT min(order_id) FROM app.parcels`, "3")
	l.policy("orders", allChildren, purgeAfter("1s", ""))
	l.arc.Await(`SELECT max(_stow_archived_at) < now() - interval '1 s' FROM app.orders`, "t")
	l.purge("orders", "rows=3")
	if n := l.historySize(); n != 0 {
		t.Fatalf("%d rows of history are left", n)
	}
}

func TestHistoryIsGuardedAndAccountedFor(t *testing.T) {
	l := mirrored(t, "")
	partition := l.arc.Value(`SELECT name FROM pgstow.partitions`)
	for _, table := range []string{"pgstow_data.cold_1", partition} {
		for _, statement := range []string{"DELETE FROM %", "UPDATE % SET body = ''", "TRUNCATE %"} {
			if _, err := l.arc.Try(strings.ReplaceAll(statement, "%", table)); err == nil || !strings.Contains(err.Error(), "only copy") {
				t.Errorf("%s on %s gave %v", statement, table, err)
			}
		}
	}
	l.arc.Expect(`SELECT bool_or(has_schema_privilege('public', s, 'USAGE')) FROM unnest('{pgstow,pgstow_data,app}'::text[]) AS s`, "f")
	l.arc.Exec(`DROP TABLE ` + partition)
	e := l.run("notes", model.KindVerify, model.Request{Repair: true})
	l.expect("rows=1 differences=1", e)
	l.matches(strings.Join(e.Notes, ""), "holds 0 rows of history and the ledger says 1")
}
