package query

import (
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier"
)

// filter is one column=[not.]operator.value, a group of filters, or the keys that tie a query to another.
type filter struct {
	operand
	negated bool
	// op is the operator in SQL, which is never text from the caller. For a group it is AND or OR.
	op     string
	values []string
	// quantifier is ANY or ALL if the value is an array of them. language is that of a text search.
	quantifier, language string
	group                []filter
	keys                 *keySet
}

var (
	operators = map[string]string{
		"eq": "=", "neq": "<>", "gt": ">", "gte": ">=", "lt": "<", "lte": "<=", "in": "IN", "is": "IS", "isdistinct": "IS DISTINCT FROM",
		"like": "LIKE", "ilike": "ILIKE", "match": "~", "imatch": "~*",
		"cs": "@>", "cd": "<@", "ov": "&&", "sl": "<<", "sr": ">>", "nxr": "&<", "nxl": "&>", "adj": "-|-",
		"fts": "to_tsquery", "plfts": "plainto_tsquery", "phfts": "phraseto_tsquery", "wfts": "websearch_to_tsquery",
	}
	quantifiable = []string{"eq", "gt", "gte", "lt", "lte", "like", "ilike", "match", "imatch"}
	quantifiers  = map[string]string{"any": "ANY", "all": "ALL"}
	truths       = map[string]string{"null": "IS NULL", "not_null": "IS NOT NULL", "true": "IS TRUE", "false": "IS FALSE", "unknown": "IS UNKNOWN"}
	groups       = map[string]filter{"or": {op: "OR"}, "and": {op: "AND"}, "not.or": {op: "OR", negated: true}, "not.and": {op: "AND", negated: true}}
)

// filterParser counts the filters and values of one request, those of its embedded tables included.
type filterParser struct{ filters, values int }

func (p *filterParser) parseAll(columns []model.Column, params url.Values) ([]filter, error) {
	var filters []filter
	for _, key := range slices.Sorted(maps.Keys(params)) {
		for _, text := range params[key] {
			if isSetting(columns, key, text) {
				continue
			}
			f, err := p.parseParameter(columns, key, text)
			if err != nil {
				return nil, err
			}
			filters = append(filters, f)
		}
	}
	return filters, nil
}

func (p *filterParser) parseParameter(columns []model.Column, key, text string) (filter, error) {
	at := placeOf(columns, model.Column{Name: key})
	if _, isGroup := groups[key]; isGroup && (at < 0 || strings.HasPrefix(text, "(")) {
		return p.parseGroup(columns, key, key, text, 1)
	}
	if at >= 0 {
		return p.parseTest(operand{column: columns[at]}, text, false)
	}
	o, rest, err := cutOperand(columns, "", key, "")
	if err != nil {
		return filter{}, err
	}
	if rest != "" {
		return filter{}, refuse(key, "is not the name of a column")
	}
	return p.parseTest(o, text, false)
}

// parseGroup reads (a.eq.1,and(b.gt.2,c.is.null)). field is the parameter that has it.
func (p *filterParser) parseGroup(columns []model.Column, field, kind, text string, depth int) (filter, error) {
	if depth > maxNesting {
		return filter{}, refuse(field, "and and or nest up to %d deep", maxNesting)
	}
	inner, enclosed := inParentheses(text)
	parts, paired := splitNested(inner)
	if !enclosed || !paired || inner == "" {
		return filter{}, refuse(field, `write (id.lt.3,status.eq.paid), with double quotes around a value that has a comma or a bracket`)
	}
	group := groups[kind]
	for _, part := range parts {
		f, err := p.parseMember(columns, field, strings.TrimLeft(part, " \t\r\n"), depth)
		if err != nil {
			return filter{}, err
		}
		group.group = append(group.group, f)
	}
	return group, nil
}

func (p *filterParser) parseMember(columns []model.Column, field, text string, depth int) (filter, error) {
	if kind, _, ok := strings.Cut(text, "("); ok && groups[kind].op != "" {
		return p.parseGroup(columns, field, kind, text[len(kind):], depth+1)
	}
	o, rest, err := cutOperand(columns, field, text, ".")
	if err != nil {
		return filter{}, err
	}
	return p.parseTest(o, strings.TrimPrefix(rest, "."), true)
}

// parseTest reads [not.]operator.value. Within a group, the value may be in double quotes.
func (p *filterParser) parseTest(o operand, text string, inGroup bool) (filter, error) {
	f := filter{operand: o}
	text, f.negated = strings.CutPrefix(text, "not.")
	operator, value, dotted := strings.Cut(text, ".")
	name, err := f.parseOperator(operator)
	if err != nil || !dotted {
		return f, refuse(o.column.Name, "write operator.value, such as eq.42, with one of %s", strings.Join(slices.Sorted(maps.Keys(operators)), ", "))
	}
	if unquoted, rest, ok := cutQuoted(value); inGroup && ok && rest == "" {
		value = unquoted
	}
	if err := f.parseValue(name, value); err != nil {
		return f, err
	}
	p.filters, p.values = p.filters+1, p.values+len(f.values)
	if f.quantifier != "" {
		p.values += strings.Count(value, ",")
	}
	if p.filters > maxFilters || p.values > maxListValues+maxFilters {
		return f, refuse(o.column.Name, "a query takes up to %d filters, and %d values in lists", maxFilters, maxListValues)
	}
	return f, nil
}

// parseOperator reads eq, like(any) or fts(english), and gives the part before the parentheses.
func (f *filter) parseOperator(text string) (string, error) {
	name, rest := cutName(text, "(")
	argument, enclosed := inParentheses(rest)
	switch f.op = operators[name]; {
	case f.op != "" && rest == "":
	case enclosed && f.searchesText():
		f.language = argument
	case enclosed && slices.Contains(quantifiable, name) && quantifiers[argument] != "":
		f.quantifier = quantifiers[argument]
	default:
		return "", refuse(f.column.Name, "has no operator %.100q", text)
	}
	return name, nil
}

func (f *filter) parseValue(operator, value string) error {
	switch {
	case operator == "is":
		if f.op = truths[strings.ToLower(value)]; f.op == "" {
			return refuse(f.column.Name, "is takes null, not_null, true, false or unknown")
		}
	case operator == "isdistinct" && value == "null":
		f.op = truths["not_null"]
	case operator == "in":
		return f.parseList(value)
	case operator == "like" || operator == "ilike":
		if (len(value)-len(strings.TrimRight(value, `\`)))%2 == 1 {
			return refuse(f.column.Name, `a pattern cannot end in a lone backslash: write \\`)
		}
		f.values = []string{strings.NewReplacer(`\\`, `\\`, `\*`, "*", "*", "%").Replace(value)}
	default:
		f.values = []string{value}
	}
	return nil
}

func (f *filter) parseList(text string) error {
	text, enclosed := inParentheses(text)
	items, ok := splitList(text, ",")
	if !enclosed || !ok || slices.ContainsFunc(items, func(i item) bool { return i.rest != "" }) {
		return refuse(f.column.Name, `write a list as in.(1,2,3), with double quotes around a value that has a comma: in.("a,b",c)`)
	}
	if len(items) > maxListValues {
		return refuse(f.column.Name, "a list takes up to %d values", maxListValues)
	}
	f.values = pg.Each(items, func(i item) string { return i.text })
	return nil
}

func (f *filter) searchesText() bool { return strings.HasSuffix(f.op, "to_tsquery") }

func (f *filter) matchesPattern() bool {
	return strings.HasSuffix(f.op, "LIKE") || strings.HasPrefix(f.op, "~")
}

// leaves lists the filters that are not groups, from all depths.
func leaves(filters []filter) []filter {
	var all []filter
	for _, f := range filters {
		if f.group == nil {
			all = append(all, f)
		}
		all = append(all, leaves(f.group)...)
	}
	return all
}

// tests gives what the manifest's bounds can check of filters that must all hold.
func tests(filters []filter) []tier.Test {
	var all []tier.Test
	for _, f := range filters {
		switch {
		case f.negated || f.quantifier != "" || len(f.path) > 0:
		case f.keys != nil:
			all = append(all, f.keys.tests()...)
		case f.op == "AND":
			all = append(all, tests(f.group)...)
		case f.op == "IN":
			all = append(all, tier.Test{Column: f.column, Op: "=", Values: f.values})
		case slices.Contains([]string{"=", "<", "<=", ">", ">=", "IS NULL"}, f.op):
			all = append(all, tier.Test{Column: f.column, Op: f.op, Values: f.values, OrNull: f.op == "IS NULL"})
		}
	}
	return all
}

func (s *statement) allOf(filters []filter) string {
	return "(" + strings.Join(append(pg.Each(filters, s.filter), "true"), " AND ") + ")"
}

func (s *statement) filter(f filter) string {
	if f.negated {
		return "NOT (" + s.test(f) + ")"
	}
	return s.test(f)
}

// test is a filter without its negation.
func (s *statement) test(f filter) string {
	switch {
	case f.keys != nil:
		return s.keys(f.keys)
	case f.group != nil:
		return "(" + strings.Join(pg.Each(f.group, s.filter), " "+f.op+" ") + ")"
	case f.op == "IN" && len(f.values) == 0:
		return "false"
	}
	left, valueType := s.operand(f.operand), f.result().Type
	if f.matchesPattern() {
		left, valueType = left+"::text", "text"
	}
	switch {
	case f.op == "IN":
		return left + " IN (" + pg.Join(f.values, func(value string) string { return s.value(value, valueType) }) + ")"
	case len(f.values) == 0:
		return left + " " + f.op
	case f.searchesText():
		return s.textSearch(f, left)
	case f.quantifier != "":
		return left + " " + f.op + " " + f.quantifier + " (" + s.value(f.values[0], valueType+"[]") + ")"
	}
	return left + " " + f.op + " " + s.value(f.values[0], valueType)
}

func (s *statement) textSearch(f filter, document string) string {
	language := ""
	if f.language != "" {
		language = s.value(f.language, "regconfig") + ", "
	}
	if f.result().OID != pgtype.TSVectorOID {
		document = "to_tsvector(" + language + document + ")"
	}
	return document + " @@ " + f.op + "(" + language + s.value(f.values[0], "text") + ")"
}
