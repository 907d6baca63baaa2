package access

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Rule is a condition on one column of a table's rows, and what to do with the rows that meet it.
type Rule struct {
	Table  string `json:"table" maxLength:"800"`
	Field  string `json:"field" minLength:"1" maxLength:"252"`
	Op     string `json:"op" enum:"equals,not_equals,contains"`
	Value  string `json:"value" maxLength:"1000"`
	Action string `json:"action" enum:"allow,block,alert"`
}

// The values of Rule.Op and Rule.Action.
const (
	Equals    = "equals"
	NotEquals = "not_equals"
	Contains  = "contains"

	Allow = "allow"
	Block = "block"
	Alert = "alert"
)

// StateField is the one field of a rule that is not a column of the source.
const StateField = "_stow_state"

// Rows is the part of one table that a caller may read. Its zero value is the whole table.
type Rows struct {
	// Allow holds groups; a row must meet some rule of every group.
	Allow [][]Rule
	// Block hides the rows that meet any of its rules.
	Block []Rule
	// Alert marks the rows whose reading raises an alert.
	Alert []Rule
}

// Limited reports whether any row may be hidden.
func (r Rows) Limited() bool { return len(r.Allow)+len(r.Block) > 0 }

// Visible is a condition, never NULL, that the readable rows meet. It names columns unqualified,
// and appends its parameters to args, numbering them to follow those already there.
// A rule on a column that the table lacks hides rows rather than shows them.
func (r Rows) Visible(shape model.Shape, args []string) model.Condition {
	c := compiler{shape, slices.Clone(args)}
	terms := []string{"NOT " + c.anyOf(r.Block, "true")}
	for _, group := range r.Allow {
		terms = append(terms, c.anyOf(group, "false"))
	}
	return model.Condition{SQL: "(" + strings.Join(terms, " AND ") + ")", Args: c.args}
}

// Alerting is the condition that the rows under an alert rule meet, in the manner of Visible.
func (r Rows) Alerting(shape model.Shape, args []string) model.Condition {
	c := compiler{shape, slices.Clone(args)}
	// A service has many tables that lack a rule's column, and reading those is no threat.
	rules := slices.DeleteFunc(slices.Clone(r.Alert), func(rule Rule) bool {
		_, has := shape.Column(rule.Field)
		return !has && rule.Field != StateField && strings.HasPrefix(rule.Table, ServicePrefix)
	})
	sql := c.anyOf(rules, "true")
	return model.Condition{SQL: sql, Args: c.args}
}

type compiler struct {
	shape model.Shape
	args  []string
}

// anyOf joins rules with OR; missing stands in for a rule whose column the table lacks.
func (c *compiler) anyOf(rules []Rule, missing string) string {
	terms := []string{"false"}
	for _, rule := range rules {
		if column, ok := c.shape.Column(rule.Field); ok {
			terms = append(terms, c.testEver(rule, column))
		} else if rule.Field == StateField {
			terms = append(terms, c.test(rule, model.Column{Name: rule.Field, Type: "text"}))
		} else {
			terms = append(terms, missing)
		}
	}
	return "(" + strings.Join(terms, " OR ") + ")"
}

// testEver follows a column back through its changes of type: a row archived before one holds its
// value in the retired column, which the rule's value may not fit, so that is compared as text.
func (c *compiler) testEver(rule Rule, column model.Column) string {
	test := c.test(rule, column)
	for id := column.Replaces; id != 0; {
		i := slices.IndexFunc(c.shape.Columns, func(old model.Column) bool { return old.ID == id })
		if i < 0 {
			break
		}
		old := c.shape.Columns[i]
		test = fmt.Sprintf("CASE WHEN %s IS NULL AND %s IS NOT NULL THEN %s ELSE %s END",
			pg.Ident(column.Name), pg.Ident(old.Name), c.test(rule, model.Column{Name: old.Name}), test)
		id = old.Replaces
	}
	return test
}

// uncomparable lists the built-in types without a true equality, which are compared as text.
var uncomparable = []string{"json", "xml", "jsonpath", "point", "line", "lseg", "box", "path", "polygon", "circle"}

func (c *compiler) test(rule Rule, column model.Column) string {
	c.args = append(c.args, rule.Value)
	field, value := pg.Ident(column.Name), fmt.Sprintf("$%d::text", len(c.args))
	element := strings.TrimSuffix(strings.TrimPrefix(column.Type, "pg_catalog."), "[]")
	if rule.Op == Contains || column.Type == "" || slices.Contains(uncomparable, strings.Trim(element, `"`)) {
		field += `::text COLLATE "C"`
	} else {
		value += "::" + column.Type // By value, so that 10 blocks 10.00.
	}
	switch rule.Op {
	case Contains:
		return fmt.Sprintf("(%s IS NOT NULL AND strpos(%[1]s, %s) > 0)", field, value)
	case NotEquals:
		return fmt.Sprintf("%s IS DISTINCT FROM %s", field, value)
	}
	return fmt.Sprintf("(%s = %s AND %[1]s IS NOT NULL)", field, value)
}
