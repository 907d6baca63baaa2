package lineage

import (
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

func TestParametersBecomeLiterals(t *testing.T) {
	args := []string{`it's $2 \`, "b", "", "", "", "", "", "", "", "j"}
	got := Inline(model.Condition{SQL: `"a$1" = $1 AND x = '$2' AND y IN ($2, $10, $11)`, Args: args})
	if want := `"a$1" = (E'it''s $2 \\') AND x = '$2' AND y IN ((E'b'), (E'j'), $11)`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestTheColumnsThatAConditionReads(t *testing.T) {
	shape := model.Shape{Columns: []model.Column{{Name: "id"}, {Name: "plan"}, {Name: `Odd "Name`}, {Name: "at"}}}
	const all = `id, plan, Odd "Name, at`
	for sql, want := range map[string]string{
		`PLAN = 'at' AND valid`:      "plan",
		`t.id > 0 AND t . at < x`:    "id, at",
		`"Odd ""Name" IS NULL`:       `Odd "Name`,
		`to_jsonb(t) ? 'k'`:          all,
		`ROW(t.*) IS NULL`:           all,
		`x = E'\'' AND plan = ''`:    all,
		"x -- it's\n AND plan = 'a'": all,
	} {
		if got := pg.Join(Mentioned(sql, model.TableName{Name: "t"}, shape), func(c model.Column) string { return c.Name }); got != want {
			t.Errorf("%s reads %s, want %s", sql, got, want)
		}
	}
}
