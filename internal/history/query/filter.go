package query

import (
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier"
)

// filter is one column=[not.]operator.value.
type filter struct {
	column  model.Column
	negated bool
	// op is the operator in SQL, which is never text from the caller.
	op     string
	values []string
}

var (
	operators = map[string]string{
		"eq": "=", "neq": "<>", "gt": ">", "gte": ">=", "lt": "<", "lte": "<=", "in": "IN", "like": "LIKE", "ilike": "ILIKE", "is": "IS",
	}
	truths = map[string]string{"null": "IS NULL", "not_null": "IS NOT NULL", "true": "IS TRUE", "false": "IS FALSE", "unknown": "IS UNKNOWN"}
)

func parseFilters(columns []model.Column, params url.Values) ([]filter, error) {
	var filters []filter
	values := 0
	for _, key := range slices.Sorted(maps.Keys(params)) {
		if slices.Contains(reserved, key) {
			continue
		}
		name := key
		if quoted, rest, ok := cutQuoted(key); ok && rest == "" {
			name = quoted
		}
		column, err := findColumn(columns, name, name)
		if err != nil {
			return nil, err
		}
		for _, text := range params[key] {
			f, err := parseFilter(column, text)
			if err != nil {
				return nil, err
			}
			if filters, values = append(filters, f), values+len(f.values); len(filters) > maxFilters || values > maxListValues+maxFilters {
				return nil, refuse(name, "a query takes up to %d filters, and %d values in lists", maxFilters, maxListValues)
			}
		}
	}
	return filters, nil
}

func parseFilter(column model.Column, text string) (filter, error) {
	f := filter{column: column}
	text, f.negated = strings.CutPrefix(text, "not.")
	name, value, dotted := strings.Cut(text, ".")
	switch f.op = operators[name]; {
	case f.op == "" || !dotted:
		return f, refuse(column.Name, "write operator.value, such as eq.42, with one of eq, neq, gt, gte, lt, lte, in, like, ilike and is")
	case name == "is":
		if f.op = truths[strings.ToLower(value)]; f.op == "" {
			return f, refuse(column.Name, "is takes null, not_null, true, false or unknown")
		}
	case name == "in":
		return f, f.parseList(value)
	case name == "like" || name == "ilike":
		if (len(value)-len(strings.TrimRight(value, `\`)))%2 == 1 {
			return f, refuse(column.Name, `a pattern cannot end in a lone backslash: write \\`)
		}
		f.values = []string{strings.NewReplacer(`\\`, `\\`, `\*`, "*", "*", "%").Replace(value)}
	default:
		f.values = []string{value}
	}
	return f, nil
}

func (f *filter) parseList(text string) error {
	text, opened := strings.CutPrefix(text, "(")
	text, closed := strings.CutSuffix(text, ")")
	items, ok := splitList(text, ",")
	if !opened || !closed || !ok || slices.ContainsFunc(items, func(i item) bool { return i.rest != "" }) {
		return refuse(f.column.Name, `write a list as in.(1,2,3), with double quotes around a value that has a comma: in.("a,b",c)`)
	}
	if len(items) > maxListValues {
		return refuse(f.column.Name, "a list takes up to %d values", maxListValues)
	}
	f.values = pg.Each(items, func(i item) string { return i.text })
	return nil
}

// item is one part of a list: a name or value, and what follows it before the next comma.
type item struct{ text, rest string }

// splitList splits at commas. An item's text is in double quotes, or ends at one of stops.
func splitList(list, stops string) ([]item, bool) {
	var items []item
	for more := list != ""; more; {
		var next item
		if strings.HasPrefix(list, `"`) {
			var ok bool
			if next.text, list, ok = cutQuoted(list); !ok {
				return nil, false
			}
		} else if end := strings.IndexAny(list, stops); end >= 0 {
			next.text, list = list[:end], list[end:]
		} else {
			next.text, list = list, ""
		}
		next.rest, list, more = strings.Cut(list, ",")
		items = append(items, next)
	}
	return items, true
}

// cutQuoted reads "text" off the front. A quote inside is doubled, as in SQL, or follows a backslash.
func cutQuoted(s string) (text, rest string, ok bool) {
	if !strings.HasPrefix(s, `"`) {
		return "", s, false
	}
	var out []byte
	for i := 1; i < len(s); i++ {
		if i+1 < len(s) && (s[i] == '\\' || s[i:i+2] == `""`) {
			i++
		} else if s[i] == '"' {
			return string(out), s[i+1:], true
		}
		out = append(out, s[i])
	}
	return "", s, false
}

// test gives what the manifest's bounds can check of a filter, if anything.
func (f filter) test() (tier.Test, bool) {
	test := tier.Test{Column: f.column, Op: f.op, Values: f.values, OrNull: f.op == "IS NULL"}
	if f.op == "IN" {
		test.Op = "="
	}
	return test, !f.negated && slices.Contains([]string{"=", "<", "<=", ">", ">=", "IS NULL"}, test.Op)
}
