package query

import (
	"net/url"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// Columns that a query computes are numbered from here, past any of a table.
const computedIDs = 5000

// output is one shown column: an operand, or the rows of an embedded table.
type output struct {
	operand
	embed *embed
}

// parseSelect fills in what a query shows. It takes the parameters of embedded tables out of params.
func (p *parser) parseSelect(q *Query, text string, params url.Values, depth int) error {
	if text == "" {
		text = "*"
	}
	all := Columns(q.Table.Shape)
	parts, ok := splitNested(text)
	if !ok {
		return refuse("select", "has an unclosed quote or parenthesis")
	}
	for _, part := range parts {
		var err error
		if at := placeOf(all, model.Column{Name: part}); at >= 0 {
			err = q.show(all[at], output{operand: operand{column: all[at]}})
		} else if part = strings.TrimSpace(part); part == "*" {
			err = q.showAll(all)
		} else {
			err = p.parseOutput(q, part, params, depth)
		}
		if err != nil {
			return err
		}
	}
	if len(q.Columns) == 0 && depth == 0 {
		return refuse("select", "names no column")
	}
	return nil
}

func (q *Query) showAll(columns []model.Column) error {
	for _, c := range columns {
		if err := q.show(c, output{operand: operand{column: c}}); err != nil {
			return err
		}
	}
	return nil
}

// parseOutput reads [alias:]column[->path][::text], or [alias:]table[!hint](columns).
func (p *parser) parseOutput(q *Query, text string, params url.Values, depth int) error {
	alias, rest := cutName(text, ":(!")
	if strings.HasPrefix(rest, ":") && !strings.HasPrefix(rest, "::") && alias != "" {
		text = rest[1:]
	} else {
		alias = ""
	}
	if name, rest := cutName(text, ":(!"); strings.HasPrefix(rest, "(") || strings.HasPrefix(rest, "!") {
		return p.parseEmbed(q, alias, name, rest, params, depth)
	}
	o, rest, err := cutOperand(Columns(q.Table.Shape), "select", text, ":")
	if err != nil {
		return err
	}
	shown := o.result()
	switch {
	case rest == "::text" && shown.OID != pgtype.BoolOID: // The cast spells a boolean otherwise than it is printed.
		shown = model.Column{Name: shown.Name, OID: pgtype.TextOID, Type: "text"}
	case rest != "":
		return refuse("select", "%.100q: the only cast is ::text, of anything but a boolean", text)
	}
	if alias != "" {
		shown.Name, shown.ID = alias, 0
	}
	return q.show(shown, output{operand: o})
}

// show adds an output. A column of the table that is asked for twice is shown once.
func (q *Query) show(c model.Column, o output) error {
	if at := placeOf(q.Columns, c); at >= 0 && c.ID != 0 && q.Columns[at].ID == c.ID {
		return nil
	} else if at >= 0 || c.Name == parquetfile.ExactColumn {
		return refuse("select", "the name %.100q is taken: give another, as in other_name:column", c.Name)
	}
	if c.ID == 0 {
		c.ID = computedIDs + len(q.Columns)
	}
	if len(q.Columns) == maxOutputs {
		return refuse("select", "takes up to %d columns", maxOutputs)
	}
	q.Columns, q.outputs = append(q.Columns, c), append(q.outputs, o)
	if o.embed == nil {
		q.needed = including(q.needed, o.column)
	}
	return nil
}

// projector makes a function that gives the shown values of a row of the fetched columns. Those of embedded tables stay nil.
func (q Query) projector() func(parquetfile.Row) parquetfile.Row {
	fetched, places := q.fetched(), make([]int, len(q.outputs))
	for i, o := range q.outputs {
		places[i] = slices.IndexFunc(fetched, func(c model.Column) bool { return o.embed == nil && c.Name == o.column.Name })
	}
	return func(row parquetfile.Row) parquetfile.Row {
		shown := make(parquetfile.Row, len(places))
		for i, at := range places {
			if at >= 0 {
				shown[i] = q.outputs[i].pick(row[at])
			}
		}
		return shown
	}
}
