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
	DefaultLimit = 100
	MaxLimit     = 10_000
	// MaxOffset bounds a read that must pass over every row before its first. A cursor has no such cost.
	MaxOffset     = 100_000
	maxQueryBytes = 64 << 10
	maxFilters    = 32
	maxListValues = 1000
	maxOrder      = 8
	maxOutputs    = 2000
	// maxNesting bounds groups of filters, and paths into JSON.
	maxNesting    = 8
	maxEmbeds     = 8
	maxEmbedDepth = 3
)

// FieldError is a query's fault. Its message is meant for the caller, and has no SQL.
type FieldError struct {
	// Field is the parameter at fault: a column's name, or one such as select, order or limit.
	Field, Message string
	// Code is the one that PostgREST gives such a fault.
	Code string
}

const (
	codeSyntax     = "PGRST100"
	codeNoRelation = "PGRST200"
	codeAmbiguous  = "PGRST201"
)

func (e *FieldError) Error() string { return e.Field + ": " + e.Message }

func refuse(field, format string, args ...any) error {
	return refuseAs(codeSyntax, field, format, args...)
}

func refuseAs(code, field, format string, args ...any) error {
	return &FieldError{fmt.Sprintf("%.100s", strings.ToValidUTF8(field, "?")), fmt.Sprintf(format, args...), code}
}

// Query is a parsed request for rows.
type Query struct {
	Table archive.Table
	// Rules narrow it to what the caller may read.
	Rules access.Rows
	// Columns are those to show.
	Columns []model.Column
	// Limit is zero if none was asked for. None is set if a limit of zero was.
	Limit, Offset int
	None          bool

	postgREST bool
	// outputs say where each of Columns comes from, and needed lists the table's columns that they use.
	outputs []output
	needed  []model.Column
	embeds  []*embed
	filters []filter
	// withLive reads live rows even if no filter names their state.
	withLive bool
	// order ends with tier.RowID, so that no two rows tie.
	order []tier.Order
	// after has the order's values in the last row of the page before, or is nil.
	after []*string
}

func (q Query) limit() (rows int, limited bool) { return q.Limit, q.Limit > 0 || q.None }

// Options widen what Parse accepts.
type Options struct {
	// Tables are those of the source. Open, which lets select embed them, gives the caller's rules
	// for one, or ErrHidden, or why they may not read it.
	Tables []archive.Table
	Open   func(archive.Table) (access.Rows, error)
	// PostgREST allows limit=0, and spells times as PostgREST does.
	PostgREST bool
}

// Parse reads a URL's query as PostgREST spells it: filters, select, order, limit and offset; and a cursor.
func Parse(table archive.Table, rules access.Rows, rawQuery string) (Query, error) {
	return Options{}.Parse(table, rules, rawQuery)
}

// Parse is the function of that name, with the options.
func (o Options) Parse(table archive.Table, rules access.Rows, rawQuery string) (Query, error) {
	params, err := parseParams(rawQuery)
	if err != nil {
		return Query{}, err
	}
	q, err := (&parser{Options: o}).parse(table, rules, params.Get("select"), params, 0)
	if err != nil {
		return q, err
	}
	if q.Offset > 0 && params.Get("cursor") != "" {
		return q, refuse("offset", "leave it out once you pass a cursor, which has the place")
	}
	return q.After(params.Get("cursor"))
}

// parser reads one request.
type parser struct {
	Options
	filterParser
	embeds int
}

// parse reads the part of a request that is about one table, which is embedded that deep.
func (p *parser) parse(table archive.Table, rules access.Rows, selected string, params url.Values, depth int) (q Query, err error) {
	q = Query{Table: table, Rules: rules, postgREST: p.PostgREST}
	columns := Columns(table.Shape)
	if err := p.parseSelect(&q, selected, params, depth); err != nil {
		return q, err
	}
	settings, err := settingsIn(columns, params)
	if err != nil {
		return q, err
	}
	if q.filters, err = p.parseAll(columns, params); err != nil {
		return q, err
	}
	if q.order, err = parseOrder(columns, settings["order"]); err != nil {
		return q, err
	}
	q.completeOrder()
	if text, ok := settings["limit"]; ok {
		q.Limit, err = strconv.Atoi(text)
		if q.None = q.Limit == 0; err != nil || q.Limit < 0 || q.None && !p.PostgREST || q.Limit > MaxLimit {
			return q, refuse("limit", "must be a whole number from 1 to %d; an export has no such limit", MaxLimit)
		}
	}
	if text, ok := settings["offset"]; ok {
		if q.Offset, err = strconv.Atoi(text); err != nil || q.Offset < 0 || q.Offset > MaxOffset {
			return q, refuse("offset", "must be a whole number from 0 to %d; past that, follow the cursor or filter on the key", MaxOffset)
		}
	}
	return q, nil
}

// Where turns filters into a condition with unqualified columns.
func Where(shape model.Shape, rawQuery string) (model.Condition, error) {
	params, err := parseParams(rawQuery)
	if err != nil {
		return model.Condition{}, err
	}
	settings, err := settingsIn(Columns(shape), params)
	if err != nil {
		return model.Condition{}, err
	}
	if len(settings) > 0 {
		return model.Condition{}, refuse(slices.Min(slices.Collect(maps.Keys(settings))), "only column filters apply here")
	}
	filters, err := new(filterParser).parseAll(Columns(shape), params)
	var s statement
	sql := s.allOf(filters)
	return model.Condition{SQL: sql, Args: s.args}, err
}

// Columns lists what a reader sees of a table, in the order of its view.
func Columns(shape model.Shape) []model.Column {
	return append([]model.Column{tier.State, tier.ArchivedAt}, shape.Columns...)
}

// isSetting tells the parameters that are not filters. A column named offset may be filtered without quotes.
func isSetting(columns []model.Column, key, value string) bool {
	if key == "offset" {
		return placeOf(columns, model.Column{Name: key}) < 0 || !strings.Contains(value, ".")
	}
	return key == "select" || key == "order" || key == "limit" || key == "cursor"
}

func settingsIn(columns []model.Column, params url.Values) (map[string]string, error) {
	settings := map[string]string{}
	for _, key := range slices.Sorted(maps.Keys(params)) {
		for _, value := range params[key] {
			if _, given := settings[key]; given && isSetting(columns, key, value) {
				return nil, refuse(key, "is given more than once")
			} else if isSetting(columns, key, value) {
				settings[key] = value
			}
		}
	}
	return settings, nil
}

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
	}
	return params, nil
}

func isText(s string) bool { return utf8.ValidString(s) && !strings.ContainsRune(s, 0) }

func findColumn(columns []model.Column, field, name string) (model.Column, error) {
	if at := slices.IndexFunc(columns, func(c model.Column) bool { return c.Name == name }); at >= 0 {
		return columns[at], nil
	}
	if at := slices.IndexFunc(columns, func(c model.Column) bool { return strings.EqualFold(c.Name, name) }); at >= 0 {
		return model.Column{}, refuseAs(undefinedColumn, field, "the table has no column %.100q; did you mean %q?", name, columns[at].Name)
	}
	return model.Column{}, refuseAs(undefinedColumn, field, "the table has no column %.100q", name)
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
