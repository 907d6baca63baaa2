package worker_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/test/pgtest"
)

// court is a lab whose store also has holds, earlier policies and erasures, and which has an object store.
type court struct {
	*lab
	holds    []model.Hold
	earlier  []model.EarlierPolicy
	erasures []model.Erasure
	store    *model.ObjectStore
}

func newCourt(t *testing.T, schema string) *court {
	t.Helper()
	return &court{lab: newLab(t, schema), store: &model.ObjectStore{URL: "file://" + t.TempDir()}}
}

func (c *court) spec() model.Spec {
	spec := c.lab.spec()
	c.locked(func() { spec.Holds, spec.Earlier, spec.ObjectStore = c.holds, c.earlier, c.store })
	return spec
}

func (c *court) Confirm(ctx context.Context) (model.Spec, error) {
	_, err := c.lab.Confirm(ctx)
	return c.spec(), err
}

func (c *court) Erasures(context.Context) ([]model.Erasure, error) { return c.erasures, nil }

func (c *court) RecordErasure(_ context.Context, e model.Erasure) error {
	c.erasures = append(c.erasures, e)
	return nil
}

func (c *court) try(ctx context.Context, jobs ...model.Execution) ([]model.Execution, error) {
	return worker.New(worker.Options{Spec: c.spec(), Control: c, ClusterID: "lab", Epoch: 1, Log: slog.New(slog.NewTextHandler(c, nil)), Alerts: c}).Once(ctx, jobs)
}

// do runs jobs, and expects their summary.
func (c *court) do(pattern string, jobs ...model.Execution) []model.Execution {
	c.t.Helper()
	done, err := c.try(c.t.Context(), jobs...)
	c.must(err)
	c.expect(pattern, done...)
	return done
}

func job(kind model.Kind, table string) model.Execution {
	return model.Execution{Table: table, Kind: kind}
}

func erasure(table, where string) model.Execution {
	return model.Execution{Table: table, Kind: model.KindErase, Request: model.Request{Erase: &model.Erase{Where: where}}}
}

func dry(e model.Execution) model.Execution {
	e.DryRun = true
	return e
}

func tierAtOnce(p *model.Policy) { p.TierAfter = "0s" }

func (c *court) hold(name, table, where string) {
	c.t.Helper()
	h, err := worker.PrepareHold(c.t.Context(), c.spec(), model.Hold{Name: name, Table: table, Where: where, Reason: "a dispute"})
	c.must(err)
	c.locked(func() { c.holds = append(c.holds, h) })
}

// left expects the values of a column in a table's history, cold and tiered, which a restore into a new table reads.
func (c *court) left(table, column, want string) {
	c.t.Helper()
	c.do(`rows=\d+`, model.Execution{Table: table, Kind: model.KindRestore, Request: model.Request{Restore: &model.Restore{Where: "_stow_state <> ''", Into: "seen.rows"}}})
	if got := c.src.Value(fmt.Sprintf(`SELECT string_agg(%s::text, ' ' ORDER BY %[1]s) FROM seen.rows; DROP SCHEMA seen CASCADE; CREATE SCHEMA seen`, column)); strings.TrimSpace(got) != want {
		c.t.Errorf("the history of %s has %q, want %q", table, got, want)
	}
}

const orders = `
	CREATE SCHEMA seen;
	CREATE TABLE orders (id int PRIMARY KEY, at timestamptz, customer text);
	CREATE TABLE items (id int PRIMARY KEY, order_id int REFERENCES orders, sku text);
	INSERT INTO orders VALUES (1, aged(900), 'ann'), (2, aged(900), 'bob'), (3, aged(900), 'cy'), (4, aged(99), 'bob'), (5, aged(1), 'ann');
	INSERT INTO items SELECT n, n / 10, 'sku' || n FROM unnest('{10,20,30,31,40,50,51}'::int[]) AS n;`

func inBothTiers(t *testing.T, test func(t *testing.T, tiered bool)) {
	t.Helper()
	t.Parallel()
	t.Run("cold", func(t *testing.T) { test(t, false) })
	t.Run("tiered", func(t *testing.T) { test(t, true) })
}

// archive removes under every policy, and perhaps tiers all that left.
func (c *court) archive(pattern string, tiered bool) {
	c.t.Helper()
	var removals, tiering []model.Execution
	for _, p := range c.spec().Policies {
		removals, tiering = append(removals, job(model.KindArchive, p.Table)), append(tiering, job(model.KindTier, p.Table))
	}
	c.do(pattern, removals...)
	if tiered {
		c.do(`rows=[1-9]\d*`, tiering...)
	}
}

func TestHeldRowsAndTheirFamiliesOutlastAPurge(t *testing.T) {
	inBothTiers(t, func(t *testing.T, tiered bool) {
		c := newCourt(t, orders)
		c.policy("orders", allChildren, tierAtOnce, purgeAfter("0s", ""))
		c.do("rows=0")
		c.hold("ann", "orders", "orders.customer = 'ann'")
		c.hold("recall", "items", "sku = 'sku31'")
		c.src.Exec(`DELETE FROM items WHERE id = 51`)
		c.archive("rows=4", tiered)
		c.do("rows=4", dry(job(model.KindPurge, "orders")), job(model.KindPurge, "orders"))
		c.left("orders", "id", "1 3")
		c.left("items", "id", "10 30 31 51")
		covered, err := worker.PreviewHold(t.Context(), c.spec(), c.holds[0])
		if c.must(err); fmt.Sprint(covered) != "[{orders 1 1} {items 1 2}]" {
			t.Errorf("the hold covers %v", covered)
		}

		c.src.Exec(`ALTER TABLE orders RENAME customer TO buyer; ALTER TABLE orders ADD customer text`)
		c.do("rows=0 held: the legal hold ann can no longer be evaluated.*", job(model.KindPurge, "orders"))
		c.awaitAlert(model.AlertHoldBroken, "orders", "holds all of orders")
		c.matches(worker.Status(t.Context(), c.spec()).Holds[0].Problem, "column customer .* renamed or replaced")
		c.holds = nil
		c.do("rows=2", job(model.KindPurge, "orders"))
		c.left("items", "id", "")
	})
}

func TestAHoldPlacedDuringAPurgeStopsIt(t *testing.T) {
	c := newCourt(t, orders)
	c.policy("orders", allChildren, purgeAfter("1y", model.PurgeFromAge))
	c.archive("rows=4", false)
	confirmed := 0
	c.onConfirm = func() error {
		if confirmed++; confirmed == 2 { // The rows are chosen, and the deleting transaction has begun.
			c.hold("late", "orders", "id = 2")
		}
		return nil
	}
	c.do("rows=0 held: the legal hold late was placed meanwhile.*", job(model.KindPurge, "orders"))
	c.do("rows=2", job(model.KindPurge, "orders"))
	c.left("items", "id", "20 40")
}

func TestOnlyTheDeletesThatNoHoldCoversAreForgotten(t *testing.T) {
	c := newCourt(t, orders)
	c.policy("orders", allChildren, func(p *model.Policy) { p.OnSourceDelete = model.Forget })
	c.do("rows=0")
	c.hold("ann", "orders", "customer = 'ann'")
	c.src.Exec(`DELETE FROM items WHERE id IN (10, 20, 51); DELETE FROM orders WHERE id IN (1, 2)`)
	c.do("rows=0")
	c.arc.Expect(`SELECT string_agg(id::text, ' ' ORDER BY id) FROM (SELECT id, _stow_state FROM app.orders UNION ALL SELECT id, _stow_state FROM app.items) r
		WHERE _stow_state <> 'live'`, "1 10 51")
	c.holds = nil
	c.earlier = []model.EarlierPolicy{{Policy: model.Policy{Table: "orders"}, Until: time.Now().Add(time.Hour)}}
	c.src.Exec(`DELETE FROM items WHERE id = 30`)
	c.do("rows=0")
	c.left("items", "id", "10 30 51")
	c.earlier = nil
	c.do("rows=0")
	c.left("items", "id", "")
}

func TestAPurgeAgeFollowsTheRows(t *testing.T) {
	inBothTiers(t, func(t *testing.T, tiered bool) {
		c := newCourt(t, orders+`
			CREATE TABLE chats (id int PRIMARY KEY, at timestamptz); INSERT INTO chats VALUES (1, aged(500)), (2, aged(1));
			ALTER TABLE items ADD chat int REFERENCES chats; UPDATE items SET chat = CASE id WHEN 10 THEN 1 WHEN 20 THEN 2 END;
			CREATE TABLE notes (id int PRIMARY KEY, item int REFERENCES items); INSERT INTO notes SELECT id, id FROM items`)
		c.policy("orders", allChildren, tierAtOnce, purgeAfter("1y", model.PurgeFromAge))
		c.policy("chats", allChildren, tierAtOnce, purgeAfter("2y", model.PurgeFromAge))
		c.archive("rows=5", tiered)
		c.src.Exec(`ALTER TABLE items DROP CONSTRAINT items_order_id_fkey; ALTER TABLE items RENAME TO lines`)
		done := c.do("rows=3", job(model.KindPurge, "orders"))
		c.matches(strings.Join(done[0].Notes, "; "), "2 rows of lines stay until their other parent")
		c.left("notes", "id", "10 20 40")
		c.policy("chats", allChildren, purgeAfter("1y", model.PurgeFromAge))
		c.do("rows=1", job(model.KindPurge, "chats"))
		c.left("notes", "id", "20 40")
	})
}

func TestOverridesHaveTheirOwnTimeInTheArchive(t *testing.T) {
	inBothTiers(t, func(t *testing.T, tiered bool) {
		c := newCourt(t, `CREATE SCHEMA seen; CREATE TABLE vips (id int); CREATE TABLE jobs (id int PRIMARY KEY, tenant int, doc jsonb);
			INSERT INTO jobs SELECT n, nullif(n % 4, 0), jsonb_build_object('day', aged(n * 100)::date) FROM generate_series(1, 8) AS n`)
		overrides := []model.Override{
			{Name: "vip", Where: "id IN (TABLE vips)", ArchiveAfter: model.Never}, {Name: "slow", Where: "jobs.id = 1", ArchiveAfter: "60d"},
			{Name: "one", Where: "tenant = 1", PurgeAfter: "50d"}, {Name: "kept", Where: "tenant <= 2", PurgeAfter: model.Never},
		}
		for n := range 1000 {
			overrides = append(overrides, model.Override{Name: fmt.Sprint("t", n), Where: fmt.Sprint("tenant = ", n), PurgeAfter: model.Age(fmt.Sprint(n+250, "d"))})
		}
		set := func(expression string, overrides []model.Override) {
			c.policy("jobs", tierAtOnce, purgeAfter("500d", model.PurgeFromAge), func(p *model.Policy) { p.AgeColumn, p.AgeExpression, p.Overrides = "", expression, overrides })
		}
		const day = "(jobs.doc ->> 'day')::date"
		set(day, overrides)
		c.archive("rows=8", tiered)
		for _, e := range c.do("rows=8", dry(job(model.KindPurge, "jobs")), job(model.KindPurge, "jobs")) {
			if fmt.Sprint(e.Overrides) != "map[one:1 t3:2]" {
				t.Errorf("with dry run %t, the counts are %v", e.DryRun, e.Overrides)
			}
		}
		c.left("jobs", "id", "1 2 4 6")
		if tiered {
			return
		}
		set(day, []model.Override{{Name: "vip", Where: "id IN (TABLE vips)", PurgeAfter: "1d"}})
		c.refused(`overrides: "vip" has a purge_after.*another table`)
		set(day, []model.Override{{Name: "vip", Where: "id IN (TABLE vips)", ArchiveAfter: "1d"}, overrides[2]})
		c.refused(`overrides: "vip" comes before.*move it after`)
		set(day+" + (SELECT count(*)::int FROM vips)", nil)
		c.refused("purge_from: age .*another table")
		c.do("rows=0 failed: purge_from: age .*another table.*", job(model.KindPurge, "jobs"))
	})
}

func TestUntilTheDelayHasPassedARowGoesOnlyIfBothPoliciesLetIt(t *testing.T) {
	c := newCourt(t, orders)
	c.policy("orders", allChildren, purgeAfter("1y", model.PurgeFromAge))
	c.archive("rows=4", false)
	c.earlier = []model.EarlierPolicy{{Policy: c.spec().Policies[0], Until: time.Now().Add(time.Hour), ChangedBy: "mia"}}
	c.policy("orders", allChildren, purgeAfter("1d", model.PurgeFromAge))
	c.matches(strings.Join(c.do("rows=3", job(model.KindPurge, "orders"))[0].Notes, ""), "purge_after became 1d.*purge_delay")
	c.awaitAlert(model.AlertPurgePending, "orders", "by mia.* 1 more rows")
	if pending := worker.Status(t.Context(), c.spec()).PendingPurges; len(pending) != 1 || *pending[0].Rows != 1 {
		t.Errorf("pending: %+v", pending)
	}
	c.earlier[0].Policy.Hold = true
	c.do("rows=0 held: orders is under the lifted legal hold.*", job(model.KindPurge, "orders"))
	c.earlier[0].Until = time.Now()
	c.do("rows=1", job(model.KindPurge, "orders"))
}

func TestAnErasureSaysWhatItTookAndWhatItLeft(t *testing.T) {
	c := newCourt(t, orders+`CREATE TABLE reviews (id int PRIMARY KEY, at timestamptz, order_id int REFERENCES orders ON DELETE SET NULL);
		INSERT INTO reviews VALUES (1, now(), 1), (2, now(), 3), (3, now(), 2)`)
	c.policy("orders", children("items"), tierAtOnce, func(p *model.Policy) { p.Unlink.All = true })
	c.archive("rows=4", true)
	c.policy("reviews")
	c.do("rows=0")
	c.src.Exec(`DELETE FROM items WHERE id = 51; DELETE FROM reviews WHERE id = 2`)
	c.hold("recall", "items", "sku = 'sku40'")
	for _, e := range c.do("rows=4 blocked=8 held: 1 matching row of orders .* live.*; 1 matching row of items stays because of the legal hold recall",
		dry(erasure("orders", "customer IN ('ann', 'bob')")), erasure("orders", "customer IN ('ann', 'bob')")) {
		c.matches(fmt.Sprint(e.Certificate.Erased), `{items cold 1}`)
		c.matches(fmt.Sprint(e.Certificate.Erased), `{orders parquet 2}`)
	}
	c.left("orders", "id", "3 4")
	c.left("items", "id", "30 31 40")
	c.arc.Expect(`SELECT parent_key FROM pgstow.unlinked`, "{3}")
	c.do("rows=1", erasure("reviews", "id = 2"))
	c.arc.Expect(`SELECT count(*) FROM pgstow.unlinked`, "0")
	c.do(`rows=0 failed: .*SQLSTATE 22P02[^']*`, erasure("orders", "customer::int = 1 OR customer = 'cy'"))
	// The erasure's ID is left out: it is random, and can hold the same letters.
	c.arc.Expect(`SELECT count(*) FROM pgstow.executions e WHERE (to_jsonb(e) #- '{detail,certificate,id}')::text ~ 'bob|cy'`, "0")

	c.policy("orders", children("items"), func(p *model.Policy) { p.Hold = true })
	c.do("rows=0 blocked=3 held: .*legal hold of the policy for orders", erasure("orders", "id = 3"))
	c.setPolicies("orders")
	c.do("rows=1", erasure("orders", "id = 5"))
	c.arc.Expect(`SELECT count(*) FROM app.items WHERE order_id = 5`, "0")
}

func TestAnErasureResumesAndIsNamedWhenABackupUndoesIt(t *testing.T) {
	c := newCourt(t, `CREATE SCHEMA seen; CREATE TABLE posts (id int PRIMARY KEY, at timestamptz, up int REFERENCES posts);
		INSERT INTO posts SELECT n, aged(99), CASE WHEN n BETWEEN 2 AND 12 THEN n - 1 END FROM generate_series(1, 13) AS n`)
	c.policy("posts", children("posts"), tierAtOnce)
	c.archive("rows=13", true)
	c.do("rows=1", model.Execution{Table: "posts", Kind: model.KindRestore, Request: model.Request{Restore: &model.Restore{Where: "id = 13"}}})
	c.src.Exec(`DELETE FROM posts`)
	ctx, crash := context.WithCancel(t.Context())
	c.onConfirm = func() error {
		if left, _ := c.arc.Try(`SELECT (SELECT count(*) FROM pgstow.erasing), count(*) FROM pgstow_data.cold_1`); left == "13|0" {
			crash()
		}
		return nil
	}
	if _, err := c.try(ctx, erasure("posts", "id IN (2, 13)")); err == nil {
		t.Fatal("the erasure was not interrupted between the cold table and the files")
	}
	c.onConfirm = nil
	c.left("posts", "id", "1")
	c.arc.Expect(`SELECT status, rows, request, detail -> 'certificate' -> 'confirmed' FROM pgstow.executions WHERE kind = 'erase'`, `succeeded|13|{"erase": {}}|true`)
	c.arc.Expect(`SELECT (SELECT count(*) FROM pgstow.erasing), count(*) FROM pgstow.kept`, "0|0")

	c.arc.Exec(`DELETE FROM pgstow.erasures`)
	c.do("rows=0")
	id := c.erasures[0].ID
	c.awaitAlert(model.AlertErasureUndone, "", id)
	again := erasure("posts", "id IN (2, 13)")
	again.Erase.Redoes = id
	c.do("rows=0", again)
	pgtest.Eventually(t, "no erasure is undone", func() bool { return len(worker.Status(t.Context(), c.spec()).UndoneErasures) == 0 })
}

func TestOverridesCountFromEachKindOfAgeAndTakeDeclaredChildren(t *testing.T) {
	c := newCourt(t, `CREATE SCHEMA seen; CREATE TABLE notes (id serial PRIMARY KEY, kind text, owner int); CREATE TABLE kinds (name text)`)
	var purges []model.Execution
	link := func(table, where string) func(*model.Policy) {
		return func(p *model.Policy) {
			p.References = []model.Reference{{Table: "notes", Columns: []string{"owner"}, Where: where}}
			p.Overrides = []model.Override{{Name: "free", Where: "free", PurgeAfter: "100d"}}
			p.TimeZone = "Asia/Tokyo"
			if table == "counted" {
				p.AgeUnit = "ms"
			}
		}
	}
	for table, age := range map[string]string{"zoned": "aged(d)", "wall": "aged(d) AT TIME ZONE 'Asia/Tokyo'", "counted": "(extract(epoch FROM aged(d)) * 1000)::bigint"} {
		c.src.Exec(fmt.Sprintf(`CREATE TABLE %s AS SELECT id, free, %s AS at FROM (VALUES (1, true, 100.1), (2, true, 99.9), (3, false, 900)) AS v (id, free, d);
			ALTER TABLE %[1]s ADD PRIMARY KEY (id); INSERT INTO notes (kind, owner) SELECT '%[1]s', id FROM %[1]s`, table, age))
		c.policy(table, allChildren, purgeAfter("", model.PurgeFromAge), link(table, "kind = '"+table+"'"))
		purges = append(purges, job(model.KindPurge, table))
	}
	c.archive("rows=9", false)
	for _, e := range c.do("rows=3", purges...) {
		if e.Overrides["free"] != 1 || e.Children["notes"] != 1 {
			t.Errorf("%s: counted %v and %v", e.Table, e.Overrides, e.Children)
		}
	}
	c.left("notes", "owner", "2 2 2 3 3 3")
	c.policy("zoned", allChildren, link("zoned", "kind IN (TABLE kinds)"))
	c.refused("references: .*in the archive, which cannot: it reads another table")
}

func TestAHoldOutlastsAnEditOfChildrenAndOneThatFailsHoldsAll(t *testing.T) {
	c := newCourt(t, orders)
	c.policy("orders", allChildren)
	c.archive("rows=4", false)
	c.hold("bob", "orders", "customer = 'bob'")
	c.policy("orders", purgeAfter("0s", ""))
	c.policy("items", purgeAfter("0s", ""), func(p *model.Policy) { p.AgeColumn, p.ArchiveAfter = "", "" })
	c.holds[0].EndsAt = new(time.Now().Add(time.Hour))
	c.earlier = []model.EarlierPolicy{{Policy: model.Policy{Table: "orders"}, Until: time.Now().Add(time.Minute)}}
	c.do("rows=3 held: purge_after was set, .*purge_delay.*", job(model.KindPurge, "orders"), job(model.KindPurge, "items"))
	c.left("items", "id", "20 40")
	c.awaitAlert(model.AlertPurgePending, "orders", "purge_after was set.* 2 more rows.*hold bob was lifted.* 4 more rows")

	c.earlier, c.holds = nil, nil
	c.hold("odd", "orders", "1 / (id - 2) > 0")
	if _, err := worker.PreviewHold(t.Context(), c.spec(), c.holds[0]); err == nil {
		t.Error("the preview of a hold that divides by zero succeeded")
	}
	c.do("rows=0 blocked=6 held: .*odd can no longer be evaluated.* held: 4 matching rows of orders stay because of the legal hold odd.*",
		job(model.KindPurge, "items"), erasure("orders", "id < 5"))
	c.awaitAlert(model.AlertHoldBroken, "orders", "odd")
	for table, where := range map[string]string{"orders": "id IN (SELECT id FROM app.items)", "absent": "true"} {
		if _, refused := errors.AsType[*model.KeyError](worker.CheckCondition(t.Context(), c.spec(), table, model.Condition{SQL: where})); !refused {
			t.Errorf("%s on %s was not refused", where, table)
		}
	}
}
