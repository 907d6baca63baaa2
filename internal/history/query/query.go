// Package query answers questions about a table's history, wherever its rows are: in the live
// table, the cold table or the object store.
package query

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier"
)

// The limits on a query.
const (
	DefaultLimit  = 100
	MaxLimit      = 10_000
	maxQueryBytes = 64 << 10
	maxFilters    = 32
	maxListValues = 1000
	maxOrder      = 8
)

// FieldError is a query's fault. Its message is meant for the caller, and holds no SQL.
type FieldError struct {
	// Field is the parameter at fault: a column's name, or select, order, limit, cursor or filter.
	Field, Message string
}

func (e *FieldError) Error() string { return e.Field + ": " + e.Message }

func refuse(field, format string, args ...any) error {
	return &FieldError{fmt.Sprintf("%.100s", strings.ToValidUTF8(field, "?")), fmt.Sprintf(format, args...)}
}

// Query is a parsed request for rows.
type Query struct {
	Table archive.Table
	// Rules narrow it to what the caller may read.
	Rules access.Rows
	// Columns are those to show.
	Columns []model.Column
	// Limit is zero if none was asked for.
	Limit   int
	filters []filter
	// order ends with tier.RowID, so that no two rows tie.
	order []tier.Order
	// after holds the order's values in the last row of the page before, or is nil.
	after []*string
}

// Parse reads a URL's query: column filters as PostgREST spells them, select, order, limit and cursor.
func Parse(table archive.Table, rules access.Rows, rawQuery string) (Query, error) {
	q := Query{Table: table, Rules: rules, Columns: Columns(table.Shape)}
	params, err := parseParams(rawQuery)
	if err != nil {
		return q, err
	}
	if q.filters, err = parseFilters(q.Columns, params); err != nil {
		return q, err
	}
	if q.order, err = parseOrder(q.Columns, params.Get("order")); err != nil {
		return q, err
	}
	q.completeOrder()
	if q.Columns, err = parseSelect(q.Columns, params.Get("select")); err != nil {
		return q, err
	}
	if params.Has("limit") {
		if q.Limit, err = strconv.Atoi(params.Get("limit")); err != nil || q.Limit < 1 || q.Limit > MaxLimit {
			return q, refuse("limit", "must be a whole number from 1 to %d; an export has no such limit", MaxLimit)
		}
	}
	return q.After(params.Get("cursor"))
}

// Where turns column filters into a condition with unqualified columns.
func Where(shape model.Shape, rawQuery string) (model.Condition, error) {
	params, err := parseParams(rawQuery)
	if err != nil {
		return model.Condition{}, err
	}
	if at := slices.IndexFunc(reserved, params.Has); at >= 0 {
		return model.Condition{}, refuse(reserved[at], "only column filters apply here")
	}
	filters, err := parseFilters(Columns(shape), params)
	var s statement
	sql := s.allOf(filters)
	return model.Condition{SQL: sql, Args: s.args}, err
}

// Columns lists what a reader sees of a table, in the order of its view.
func Columns(shape model.Shape) []model.Column {
	return append([]model.Column{tier.State, tier.ArchivedAt}, shape.Columns...)
}

var reserved = []string{"select", "order", "limit", "cursor"}

func parseParams(rawQuery string) (url.Values, error) {
	if len(rawQuery) > maxQueryBytes {
		return nil, refuse("filter", "is longer than %d bytes", maxQueryBytes)
	}
	params, err := url.ParseQuery(strings.ReplaceAll(strings.TrimPrefix(rawQuery, "?"), ";", "%3B"))
	if err != nil {
		return nil, refuse("filter", "is not a URL's query: write %% as %%25")
	}
	for _, name := range slices.Sorted(maps.Keys(params)) {
		if !isText(name) || slices.ContainsFunc(params[name], func(value string) bool { return !isText(value) }) {
			return nil, refuse(name, "must be UTF-8 text with no zero byte")
		}
		if len(params[name]) > 1 && slices.Contains(reserved, name) {
			return nil, refuse(name, "is given more than once")
		}
	}
	return params, nil
}

func isText(s string) bool { return utf8.ValidString(s) && !strings.ContainsRune(s, 0) }

func findColumn(columns []model.Column, field, name string) (model.Column, error) {
	if at := slices.IndexFunc(columns, func(c model.Column) bool { return c.Name == name }); at >= 0 {
		return columns[at], nil
	}
	if at := slices.IndexFunc(columns, func(c model.Column) bool { return strings.EqualFold(c.Name, name) }); at >= 0 {
		return model.Column{}, refuse(field, "the table has no column %.100q; did you mean %q?", name, columns[at].Name)
	}
	return model.Column{}, refuse(field, "the table has no column %.100q", name)
}

func parseSelect(all []model.Column, text string) ([]model.Column, error) {
	if text == "" || text == "*" {
		return all, nil
	}
	items, ok := splitList(text, ",")
	if !ok {
		return nil, refuse("select", "has an unclosed quote")
	}
	var selected []model.Column
	for _, item := range items {
		column, err := findColumn(all, "select", item.text+item.rest)
		if err != nil {
			return nil, err
		}
		selected = including(selected, column)
	}
	return selected, nil
}

// including adds to a list the columns that it lacks.
func including(list []model.Column, more ...model.Column) []model.Column {
	list = slices.Clip(list)
	for _, c := range more {
		if placeOf(list, c) < 0 {
			list = append(list, c)
		}
	}
	return list
}

func placeOf(list []model.Column, c model.Column) int {
	return slices.IndexFunc(list, func(other model.Column) bool { return other.Name == c.Name })
}
