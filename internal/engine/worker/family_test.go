package worker_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

// shop has ten orders, five of them due. Each has two lines, and each line a parcel that also points at the order.
const shop = `
	CREATE TABLE orders (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, at timestamptz);
	CREATE TABLE lines (order_id int REFERENCES orders ON DELETE CASCADE, n int, PRIMARY KEY (order_id, n));
	CREATE TABLE parcels (id serial PRIMARY KEY, order_id int REFERENCES orders ON DELETE CASCADE, n int, FOREIGN KEY (order_id, n) REFERENCES lines ON DELETE CASCADE);
	INSERT INTO orders (at) SELECT aged(CASE WHEN n <= 5 THEN 1000 - n * 150 ELSE 1 END) FROM generate_series(1, 10) AS n;
	INSERT INTO lines SELECT id, n FROM orders, generate_series(1, 2) AS n ORDER BY 1, 2;
	INSERT INTO parcels (order_id, n) SELECT * FROM lines ORDER BY 1, 2;`

func draw(n *model.FamilyNode) string {
	text := fmt.Sprintf("%s=%d", n.Table, n.Rows)
	if n.Outside {
		text = fmt.Sprintf("%s!%d", n.Table, n.Blocks)
	}
	var below []string
	for _, child := range n.Children {
		below = append(below, draw(child))
	}
	if below != nil {
		text += "[" + strings.Join(below, " ") + "]"
	}
	return text
}

func TestAFamilyLeavesAndReturnsWhole(t *testing.T) {
	l := newLab(t, shop)
	l.policy("orders", allChildren, func(p *model.Policy) { p.BatchRows = 2 })
	if e := l.once("rows=5")[0]; e.Children["lines"] != 10 || e.Children["parcels"] != 10 {
		t.Fatalf("children counted as %v", e.Children)
	}
	l.expect("rows=1", l.restore("orders", model.Restore{Where: "id = 3"}))
	l.src.Expect(`SELECT string_agg(id::text, ',' ORDER BY id) FROM parcels WHERE order_id <= 5`, "5,6")
	l.dryRun("rows=0")
	l.once("rows=0")
	l.history("app.lines WHERE order_id = 3", "n", "1:live 2:live")
}

func TestAnOutsideReferenceHoldsAWholeFamily(t *testing.T) {
	l := newLab(t, shop+`CREATE TABLE claims (parcel int REFERENCES parcels ON DELETE CASCADE); INSERT INTO claims VALUES (3)`)
	l.policy("orders", children("parcels", "lines"))
	if tree := draw(l.dryRun("rows=4 blocked=1").Family); tree != "orders=4[lines=8[parcels=8[claims!1]] parcels=8]" {
		t.Fatal(tree)
	}
	l.once("rows=4 blocked=1")
	l.policy("orders", allChildren)
	l.refused("claims has no replica identity")
	l.src.Exec(`ALTER TABLE claims REPLICA IDENTITY FULL; INSERT INTO claims VALUES (3)`)
	l.once("rows=1")
	l.history("app.claims", "parcel", "3:archived 3:archived")
}

func TestAChildsOwnHoldHoldsItsParent(t *testing.T) {
	l := newLab(t, shop)
	l.policy("orders", allChildren)
	l.setPolicies("parcels", model.Policy{Table: "parcels", Hold: true})
	l.once("rows=0 held: parcels is paused or under a legal hold.*")
}

func TestAThreadLeavesFromItsLeaves(t *testing.T) {
	l := newLab(t, `CREATE TABLE posts (id int PRIMARY KEY, at timestamptz, parent int REFERENCES posts ON DELETE CASCADE);
		INSERT INTO posts VALUES (1, aged(97), NULL), (2, aged(98), 1), (3, aged(99), 2), (4, aged(99), NULL), (5, aged(98), 4), (6, aged(1), 5), (7, aged(99), 7)`)
	l.policy("posts", allChildren)
	l.dryRun("rows=4 blocked=2")
	l.policy("posts", func(p *model.Policy) { p.BatchRows = 1 })
	l.once("rows=4 blocked=2")
	l.policy("posts", children("posts"))
	l.once(`rows=3`)
	l.expect("rows=3", l.restore("posts", model.Restore{Where: "id = 4"}))
}

func TestTablesThatReferenceEachOther(t *testing.T) {
	l := newLab(t, `
		CREATE TABLE teams (id int PRIMARY KEY, at timestamptz, captain int);
		CREATE TABLE players (id int PRIMARY KEY, team int REFERENCES teams, mentor int REFERENCES players);
		INSERT INTO teams VALUES (1, aged(99), 10), (2, aged(99), 20), (3, aged(1), 21);
		INSERT INTO players VALUES (10, 1, NULL), (11, NULL, 10), (12, NULL, 11), (20, 2, NULL), (21, 2, NULL);
		ALTER TABLE teams ADD FOREIGN KEY (captain) REFERENCES players`)
	l.policy("teams", allChildren)
	l.once("rows=1 blocked=1")
	l.history("app.players", "id", "10:archived 11:archived 12:archived 20:live 21:live")
	l.expect("rows=1", l.restore("teams", model.Restore{Where: "true"}))
	l.src.Expect(`SELECT count(*) FROM players`, "5")
}

func TestAKeyOnOnePartitionCountsForItsTable(t *testing.T) {
	l := newLab(t, notes+`
		INSERT INTO notes VALUES (1, aged(99)), (2, aged(99)), (3, aged(99));
		CREATE TABLE fees (id int PRIMARY KEY, note int) PARTITION BY RANGE (id);
		CREATE TABLE fees_0 PARTITION OF fees (FOREIGN KEY (note) REFERENCES notes) FOR VALUES FROM (0) TO (10);
		CREATE TABLE fees_1 PARTITION OF fees FOR VALUES FROM (10) TO (20);
		INSERT INTO fees VALUES (1, 1), (11, 2)`)
	l.policy("notes")
	l.once("rows=1 blocked=2")
	l.policy("notes", children("fees"))
	l.once("rows=2")
	l.src.Expect(`SELECT count(*) FROM fees`, "0")
}

func TestATriggerThatKeepsAChildKeepsItsParent(t *testing.T) {
	l := newLab(t, shop+`
		CREATE FUNCTION veto() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN IF OLD.id = 1 AND pg_trigger_depth() = 1 THEN RETURN NULL; END IF; RETURN OLD; END';
		CREATE TRIGGER veto BEFORE DELETE ON parcels FOR EACH ROW EXECUTE FUNCTION veto()`)
	l.policy("orders", allChildren, func(p *model.Policy) { p.AllowDeleteTriggers = true })
	l.once("rows=4 blocked=1")
}
