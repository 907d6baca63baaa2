package retention

import (
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/test/pgtest"
)

func familyOf(t *testing.T, source *pgtest.DB, policy model.Policy) *catalog.Family {
	t.Helper()
	survey, err := catalog.Read(t.Context(), source.Connect(), catalog.Query{Policies: []model.Policy{policy}})
	pgtest.Must(t, err)
	if problem := survey.Families[0].Problem; problem != nil {
		t.Fatal(problem)
	}
	return survey.Families[0]
}

func TestAPolicyIsPlannedFromItsKeys(t *testing.T) {
	t.Parallel()
	source := pgtest.Source(t)
	source.Exec(`
		CREATE TABLE orders (id int PRIMARY KEY);
		CREATE TABLE items (id int PRIMARY KEY, sold_in int REFERENCES orders ON DELETE CASCADE);
		CREATE TABLE a_discounts (id int PRIMARY KEY, item int REFERENCES items, granted_on int REFERENCES orders);
		CREATE TABLE tickets (id int PRIMARY KEY, about int REFERENCES orders ON DELETE SET NULL);
		CREATE TABLE notes (id int PRIMARY KEY, owner_id int);
		CREATE TABLE posts (id int PRIMARY KEY, reply_to int REFERENCES posts);
		CREATE TABLE teams (id int PRIMARY KEY);
		CREATE TABLE players (id int PRIMARY KEY, team int REFERENCES teams);
		CREATE TRIGGER logged AFTER DELETE ON players FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()`)
	listed := func(entries ...string) model.Children { return model.Children{Tables: entries} }
	cases := []struct {
		name   string
		policy model.Policy
		// blocking names the keys that hold a row back, and fast the order of the fast path, if it can be used.
		blocking, fast string
	}{
		{"no children", model.Policy{Table: "orders"}, "items_sold_in_fkey a_discounts_granted_on_fkey tickets_about_fkey", "orders"},
		{"owned stops at SET NULL, and a child follows both its parents", model.Policy{Table: "orders", Children: model.Children{Owned: true}},
			"tickets_about_fkey", "orders items a_discounts"},
		{"all takes every key", model.Policy{Table: "orders", Children: model.Children{All: true}}, "", "orders items a_discounts tickets"},
		{"a child by one key", model.Policy{Table: "orders", Children: listed("items", "a_discounts(item)", "tickets")},
			"a_discounts_granted_on_fkey", "orders items tickets a_discounts"},
		{"unlink needs the careful path", model.Policy{Table: "orders", Children: model.Children{Owned: true}, Unlink: model.Unlink{Keys: []string{"tickets"}}}, "", ""},
		{"so does a table that references itself", model.Policy{Table: "posts"}, "", ""},
		{"and a family with a delete trigger", model.Policy{Table: "teams", Children: listed("players"), AllowDeleteTriggers: true}, "", ""},
	}
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			family := familyOf(t, source, c.policy)
			if got := strings.Join(pg.Each(family.Outside, func(r catalog.Reference) string { return r.Name }), " "); got != c.blocking {
				t.Errorf("the blocking keys are %q, want %q", got, c.blocking)
			}
			if got := strings.Join(pg.Each(fastOrder(family), func(t *catalog.Table) string { return t.Name.Name }), " "); got != c.fast {
				t.Errorf("the fast path takes %q, want %q", got, c.fast)
			}
		})
	}
}

// The server is the judge: a join by the planned comparison must find just the rows that its own cascade deletes.
func TestAKeyFindsTheRowsThatTheServerCascadesTo(t *testing.T) {
	t.Parallel()
	cases := []struct{ name, parentType, childType, parents, children string }{
		{"padded and varying text", "char(4)", "varchar", `('a'), ('b')`, `('a'), ('a  '), ('b')`},
		{"numbers of different scale", "numeric", "int", `(1.00), (2)`, `(1), (2)`},
		{"a date and a timestamp", "date", "timestamp", `('2020-01-01'), ('2020-01-02')`, `('2020-01-01 00:00'), ('2020-01-02 00:00')`},
		{"text that ignores case", "citext", "citext", `('a'), ('b')`, `('a'), ('A'), ('B')`},
		{"a domain over an array", "trail", "int[]", `('{1,2}'), ('{2}')`, `('{1,2}'), ('{2}')`},
		{"intervals that are spelt differently", "interval", "interval", `('1 day'), ('2 days')`, `('24 hours'), ('48 hours')`},
	}
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			source := pgtest.Source(t)
			source.Exec(`CREATE EXTENSION citext; CREATE DOMAIN trail AS int[];
				CREATE TABLE parent (k ` + c.parentType + ` PRIMARY KEY, id serial);
				CREATE TABLE child (k ` + c.childType + ` REFERENCES parent ON DELETE CASCADE, id serial PRIMARY KEY);
				INSERT INTO parent VALUES ` + c.parents + `; INSERT INTO child VALUES ` + c.children)
			key := familyOf(t, source, model.Policy{Table: "parent"}).Outside[0]
			spared := source.Value(`SELECT array_agg(id ORDER BY id) FROM child c WHERE NOT EXISTS (SELECT FROM parent p WHERE p.id = 1 AND ` + key.On("p.", "c.") + `)`)
			source.Exec(`DELETE FROM parent WHERE id = 1`)
			source.Expect(`SELECT array_agg(id ORDER BY id) FROM child`, spared)
		})
	}
}
