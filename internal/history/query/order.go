package query

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier"
)

// A longer cursor would not fit the URLs and headers that proxies pass on.
const maxCursorBytes = 6000

func parseOrder(columns []model.Column, text string) ([]tier.Order, error) {
	items, ok := splitList(text, ",.")
	if !ok || len(items) > maxOrder {
		return nil, refuse("order", "write up to %d columns, such as created_at.desc,id", maxOrder)
	}
	var order []tier.Order
	for _, item := range items {
		column, err := findColumn(columns, "order", item.text)
		if err != nil && (strings.Contains(item.text, "->") || strings.Contains(item.text, "(")) {
			return nil, refuse("order", "takes only the table's own columns, with no path into JSON")
		} else if err != nil {
			return nil, err
		}
		rest, descending := strings.CutPrefix(item.rest, ".desc")
		if !descending {
			rest = strings.TrimPrefix(rest, ".asc")
		}
		if rest != "" && rest != ".nullsfirst" && rest != ".nullslast" {
			return nil, refuse("order", "after a column write .asc or .desc, and then .nullsfirst or .nullslast if needed")
		}
		order = append(order, tier.Order{Column: column, Descending: descending, NullsFirst: rest == ".nullsfirst" || descending && rest == ""})
	}
	return order, nil
}

// completeOrder makes the order total. Without one asked for, it follows the index that serves the filters.
func (q *Query) completeOrder() {
	key := q.Table.Shape.KeyColumns()
	age, dated := q.Table.Shape.Column(q.Table.AgeColumn)
	if len(q.order) == 0 && dated && (len(key) == 0 || q.filtersOn(age) && !q.looksUp(key[0])) {
		q.order = []tier.Order{{Column: age}}
	}
	descending := len(q.order) > 0 && q.order[len(q.order)-1].Descending
	for _, c := range append(key, tier.RowID) {
		if placeOf(q.orderColumns(), c) < 0 {
			q.order = append(q.order, tier.Order{Column: c, Descending: descending, NullsFirst: descending})
		}
	}
}

func (q Query) filtersOn(c model.Column) bool {
	return slices.ContainsFunc(leaves(q.filters), func(f filter) bool { return f.column.Name == c.Name })
}

func (q Query) looksUp(c model.Column) bool {
	return slices.ContainsFunc(tests(q.filters), func(test tier.Test) bool { return test.Op == "=" && test.Column.Name == c.Name })
}

func (q Query) orderColumns() (columns []model.Column) {
	for _, o := range q.order {
		columns = including(columns, o.Column)
	}
	return columns
}

func (q Query) orderBy() string {
	return pg.Join(q.order, func(o tier.Order) string { return pg.Ident(o.Column.Name) + " " + o.Direction() })
}

// cursor is a place in one order of one table. It grants nothing, so it needs no signature.
type cursor struct {
	Order uint32    `json:"o"`
	After []*string `json:"a"`
}

func (q Query) fingerprint() uint32 {
	spelled := fmt.Sprint(q.Table.Source, q.Table.ID, pg.Each(q.order, func(o tier.Order) string { return fmt.Sprint(o.Column.ID, o.Direction()) }))
	return crc32.ChecksumIEEE([]byte(spelled))
}

// placeAfter gives the order's values in a row that has the fetched columns.
func (q Query) placeAfter(row [][]byte) []*string {
	after, fetched := make([]*string, len(q.order)), q.fetched()
	for i, o := range q.order {
		if value := row[placeOf(fetched, o.Column)]; value != nil {
			after[i] = new(string(value))
		}
	}
	return after
}

// cursorAt spells the place after a row that has the fetched columns.
func (q Query) cursorAt(row [][]byte) (string, error) {
	c := cursor{Order: q.fingerprint(), After: q.placeAfter(row)}
	spelled, _ := json.Marshal(c) // Strings and numbers always marshal.
	if base64.RawURLEncoding.EncodedLen(len(spelled)) > maxCursorBytes {
		return "", refuse("order", "its values are too long to page by: order by shorter columns, or make an export")
	}
	return base64.RawURLEncoding.EncodeToString(spelled), nil
}

// After gives the query for the rows that follow a cursor; an empty one is the start.
func (q Query) After(text string) (Query, error) {
	if q.after = nil; text == "" {
		return q, nil
	}
	var c cursor
	spelled, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(text) > maxCursorBytes || json.Unmarshal(spelled, &c) != nil {
		return q, errBadCursor
	}
	if c.Order != q.fingerprint() || len(c.After) != len(q.order) || c.After[len(c.After)-1] == nil ||
		slices.ContainsFunc(c.After, func(value *string) bool { return value != nil && !isText(*value) }) {
		return q, errBadCursor
	}
	q.after = c.After
	return q, nil
}

var errBadCursor = refuse("cursor", "pass next_cursor unchanged, with the same table, filters and order")
