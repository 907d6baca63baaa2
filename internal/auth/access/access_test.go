package access

import (
	"errors"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/test/pgtest"
)

var orders = TableOf("shop", "orders")

func TestCan(t *testing.T) {
	services := map[string]string{"shop": "store", "shop2": "", "bank": "money"}
	objects := []Table{orders, TableOf("shop", "items"), TableOf("shop2", "orders"), {Source: "shop"}, System}
	for grant, want := range map[string]string{ // For each object, the actions allowed.
		"admin":                     "srmpa srmpa srmpa srmpa srmpa ",
		"metrics":                   "...p. ...p. ...p. ...p. ...p. ",
		"shop.public.orders":        "sr... ..... ..... s.... ..... ",
		"shop.public.orders:manage": "srm.. ..... ..... s.... ..... ",
		"shop2.public.orders":       "..... ..... sr... ..... ..... ",
		"service:store":             "srm.. srm.. ..... srm.. ..... ",
		"service:money":             "..... ..... ..... ..... ..... ",
		"a-deleted-role":            "..... ..... ..... ..... ..... ",
	} {
		got := ""
		for _, object := range objects {
			for action, letter := range "srmpa" {
				if !NewRights([]string{grant}, nil, services).Can(Action(action), object) {
					letter = '.'
				}
				got += string(letter)
			}
			got += " "
		}
		if got != want {
			t.Errorf("%s\n got %s\nwant %s", grant, got, want)
		}
	}
}

func TestRowRules(t *testing.T) {
	db := pgtest.Archive(t)
	db.Exec(`CREATE TABLE t AS SELECT * FROM (VALUES
		(1, 'eu', 10.00, '{"a": 1}'::json, 7, NULL), (2, 'us', 20, NULL, NULL, '7'), (3, NULL, NULL, NULL, NULL, 'x'), (4, 'e%''', 10, NULL, 8, NULL)
		) v (id, region, total, doc, code, code_old)`)
	shape := model.Shape{Columns: []model.Column{
		{Name: "region", Type: "text"}, {Name: "total", Type: "numeric"}, {Name: "doc", Type: "json"},
		{Name: "code_old", Type: "text", ID: 4, Retired: true}, {Name: "code", Type: "integer", ID: 5, Replaces: 4},
	}}
	rule := func(action, field, op, value string) Rule { return Rule{orders.String(), field, op, value, action} }
	reads := func(rules ...Rule) Role { return Role{Grants: []string{orders.String()}, Rules: rules} }
	eu, us := rule(Allow, "region", Equals, "eu"), rule(Allow, "region", Equals, "us")
	for why, c := range map[string]struct {
		a, b Role
		want string
	}{
		"no grant":                         {want: ""},
		"no rule":                          {a: reads(), want: "1234"},
		"allow rules add up":               {a: reads(eu, us), want: "12"},
		"and so do roles":                  {a: reads(eu), b: reads(us), want: "12"},
		"allow narrows only its own role":  {a: reads(eu), b: reads(), want: "1234"},
		"unless that grants nothing":       {a: Role{Rules: []Rule{eu}}, b: reads(), want: "1"},
		"a rule alone grants nothing":      {a: Role{Rules: []Rule{eu}}, want: ""},
		"block wins, and spares NULL":      {a: reads(rule(Block, "region", Equals, "eu")), b: reads(eu), want: "234"},
		"NULL is not equal":                {a: reads(rule(Block, "region", NotEquals, "eu")), want: "1"},
		"values compare by type":           {a: reads(rule(Block, "total", Equals, "10")), want: "23"},
		"contains has no wildcards":        {a: reads(rule(Allow, "region", Contains, "%'")), want: "4"},
		"a type without equality":          {a: reads(rule(Allow, "doc", Equals, `{"a": 1}`)), want: "1"},
		"a column that was retyped":        {a: reads(rule(Block, "code", Equals, "7")), want: "34"},
		"a lost column blocks all":         {a: reads(rule(Block, "gone", Equals, "x")), want: ""},
		"a lost column allows none":        {a: reads(rule(Allow, "gone", NotEquals, "x")), want: ""},
		"alert hides nothing":              {a: reads(rule(Alert, "region", Equals, "eu")), want: "1234"},
		"another table's rule is no bound": {a: reads(Rule{"bank.public.orders", "region", Equals, "eu", Block}), want: "1234"},
	} {
		rights := NewRights([]string{"a", "b"}, map[string]Role{"a": c.a, "b": c.b}, nil)
		visible := rights.Rows(orders).Visible(shape, []string{"0"})
		values := make([]any, len(visible.Args))
		for i, arg := range visible.Args {
			values[i] = arg
		}
		if got := db.Value(`SELECT string_agg(id::text, '' ORDER BY id) FROM t WHERE id > $1::text::int AND `+visible.SQL, values...); got != c.want {
			t.Errorf("%s: got rows %q, want %q", why, got, c.want)
		}
	}
}

func TestFind(t *testing.T) {
	tables := []Table{orders, TableOf("bank", "orders"), TableOf("shop", "sales.refunds"), TableOf("bank", "shop.orders")}
	for name, want := range map[string]string{
		"shop.orders": "shop.public.orders", "SHOP.public.Orders": "shop.public.orders", "bank.shop.orders": "bank.shop.orders",
		"refunds": "shop.sales.refunds", "sales.refunds": "shop.sales.refunds", "shop.refunds": "shop.sales.refunds",
	} {
		if got, err := Find(name, tables); err != nil || got.String() != want {
			t.Errorf("%s gave %v, %v", name, got, err)
		}
	}
	for name, want := range map[string]error{"orders": ErrAmbiguousTable, "public.orders": ErrAmbiguousTable, "bank.refunds": ErrUnknownTable, "a.b.c.d": ErrUnknownTable} {
		if _, err := Find(name, tables); !errors.Is(err, want) {
			t.Errorf("%s gave %v", name, err)
		}
	}
}
