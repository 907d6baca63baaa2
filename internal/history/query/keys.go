package query

import (
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
	"github.com/pgstow/pgstow/internal/tier"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// keySet is the condition that columns equal one of some keys, which come from the other end of a link.
type keySet struct {
	// columns have the type in which both ends can be compared.
	columns  []model.Column
	equality []model.Equality
	// values has a list for each column.
	values [][]string
	// where is a further condition, which an admin wrote for a declared link.
	where string
}

// keyReader reads a link's key from rows, in a spelling that is the same at both ends.
type keyReader struct {
	columns  []model.Column
	equality []model.Equality
	places   []int
}

func newKeyReader(link model.Link, key, fetched []model.Column) keyReader {
	r := keyReader{columns: key, equality: make([]model.Equality, len(key))}
	copy(r.equality, link.Equality)
	for i, c := range key {
		r.places = append(r.places, placeOf(fetched, c))
		r.equality[i].IgnoreCase = r.equality[i].IgnoreCase || link.Equality == nil && strings.HasSuffix(c.SourceBase, "citext")
	}
	return r
}

// read gives a row's key with zero bytes between its values, or false if one of them is NULL.
func (r keyReader) read(row parquetfile.Row) (string, bool) {
	values := make([]string, len(r.places))
	for i, at := range r.places {
		if row[at] == nil {
			return "", false
		}
		value := string(row[at])
		if r.columns[i].OID == pgtype.NumericOID && strings.Contains(value, ".") {
			value = strings.TrimSuffix(strings.TrimRight(value, "0"), ".")
		}
		if r.equality[i].IgnoreBlanks || r.columns[i].OID == pgtype.BPCharOID {
			value = strings.TrimRight(value, " ")
		}
		if r.equality[i].IgnoreCase {
			value = strings.ToLower(value)
		}
		values[i] = value
	}
	return strings.Join(values, "\x00"), true
}

// filter is the condition that other columns have the key of one of the rows.
func (r keyReader) filter(rows []found, other []model.Column, where string) filter {
	set := &keySet{columns: slices.Clone(other), equality: r.equality, values: make([][]string, len(other)), where: where}
	for i, c := range r.columns {
		if schemadiff.Widens(other[i].OID, c.OID) {
			set.columns[i].Type = c.Type
		}
	}
	seen := map[string]bool{}
	for _, row := range rows {
		if key, ok := r.read(row.values); ok && !seen[key] {
			seen[key] = true
			for i, value := range strings.Split(key, "\x00") {
				set.values[i] = append(set.values[i], value)
			}
		}
	}
	return filter{operand: operand{column: other[0]}, keys: set}
}

func (k *keySet) tests() []tier.Test {
	var all []tier.Test
	for i, c := range k.columns {
		if !k.equality[i].IgnoreCase && !k.equality[i].IgnoreBlanks {
			all = append(all, tier.Test{Column: c, Op: "=", Values: k.values[i]})
		}
	}
	return all[:min(len(all), 1)] // Each value is a parameter, and a statement takes only so many.
}

// judged lists the columns that the condition may refer to.
func (k *keySet) judged(all []model.Column) []model.Column {
	return slices.DeleteFunc(slices.Clone(all), func(c model.Column) bool { return placeOf(k.columns, c) < 0 && !tier.Mentions(k.where, c.Name) })
}

func (s *statement) keys(k *keySet) string {
	var ours, arrays []string
	for i, c := range k.columns {
		name := pg.Ident(c.Name)
		if k.equality[i].IgnoreBlanks {
			name = "rtrim(" + name + ")"
		}
		if k.equality[i].IgnoreCase {
			name = "lower(" + name + ")"
		}
		ours, arrays = append(ours, name), append(arrays, s.value(arrayLiteral(k.values[i]), c.Type+"[]"))
	}
	sql := "true"
	if len(ours) > 0 {
		sql = fmt.Sprintf("%s = ANY (%s)", ours[0], arrays[0])
	}
	if len(ours) > 1 {
		sql += fmt.Sprintf(" AND (%s) IN (SELECT * FROM unnest(%s))", strings.Join(ours, ", "), strings.Join(arrays, ", "))
	}
	if k.where != "" {
		sql += " AND (" + k.where + "\n)"
	}
	return "(" + sql + ")"
}

func arrayLiteral(values []string) string {
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	return "{" + pg.Join(values, func(value string) string { return `"` + escape.Replace(value) + `"` }) + "}"
}
