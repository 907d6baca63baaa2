package query

import (
	"github.com/pgstow/pgstow/internal/pg"
)

// span spells a condition for one stretch of a query's order.
type span func(*statement) string

// spans splits what follows the cursor into stretches, in order, that an index can each begin at.
// One condition for all of it would need OR for the NULLs, and then every page would scan from the top.
func (q Query) spans() []span {
	if q.after == nil {
		return []span{fixed("true")}
	}
	return q.spansFrom(0)
}

// spansFrom covers the rows that tie with the cursor in the order's first i columns, and follow it.
func (q Query) spansFrom(i int) []span {
	o, name := q.order[i], pg.Ident(q.order[i].Column.Name)
	if i == len(q.order)-1 {
		return []span{q.compared(i, "")}
	}
	rest := []span{func(s *statement) string { return q.follows(s, i+1) }}
	if q.followsKey(i + 1) {
		rest = q.spansFrom(i + 1)
	}
	var spans []span
	if q.after[i] == nil || q.followsKey(i+1) {
		for _, r := range rest {
			spans = append(spans, func(s *statement) string { return q.ties(s, i) + " AND " + r(s) })
		}
		if q.after[i] != nil {
			spans = append(spans, q.compared(i, ""))
		}
	} else {
		spans = append(spans, func(s *statement) string {
			return q.compared(i, "=")(s) + " AND (" + q.compared(i, "")(s) + " OR " + rest[0](s) + ")"
		})
	}
	switch {
	case q.after[i] == nil && o.NullsFirst:
		spans = append(spans, fixed(name+" IS NOT NULL"))
	case q.after[i] != nil && !o.NullsFirst:
		spans = append(spans, fixed(name+" IS NULL"))
	}
	return spans
}

// followsKey reports whether the order, up to and including column i, is that of the key's index.
func (q Query) followsKey(i int) bool {
	key := q.Table.Shape.Key
	return i < 0 || i < len(key) && q.order[i].Column.Name == key[i] && q.followsKey(i-1)
}

func fixed(sql string) span { return func(*statement) string { return sql } }

// compared is the rows whose column i is past the cursor's value, which is not NULL; or also equal to it.
func (q Query) compared(i int, orEqual string) span {
	o, op := q.order[i], " >"
	if o.Descending {
		op = " <"
	}
	return func(s *statement) string {
		return pg.Ident(o.Column.Name) + op + orEqual + " " + s.value(*q.after[i], o.Column.Type)
	}
}

func (q Query) ties(s *statement, i int) string {
	c := q.order[i].Column
	if q.after[i] == nil {
		return pg.Ident(c.Name) + " IS NULL"
	}
	return pg.Ident(c.Name) + " = " + s.value(*q.after[i], c.Type)
}

// follows is one condition for the rows that sort after the cursor, judged from column i on.
func (q Query) follows(s *statement, i int) string {
	switch {
	case q.after == nil:
		return "true"
	case i == len(q.order):
		return "false"
	}
	o, name, past := q.order[i], pg.Ident(q.order[i].Column.Name), "false"
	switch {
	case q.after[i] != nil && o.NullsFirst:
		past = q.compared(i, "")(s)
	case q.after[i] != nil:
		past = q.compared(i, "")(s) + " OR " + name + " IS NULL"
	case o.NullsFirst:
		past = name + " IS NOT NULL"
	}
	return "(" + past + " OR " + q.ties(s, i) + " AND " + q.follows(s, i+1) + ")"
}
