// Package rowset names and compares rows across the two databases: by key, and by a digest of content.
package rowset

import (
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Side is the database that an expression is written for.
type Side bool

// The two sides. Their expressions give equal results for a row and its copy.
const (
	Source  Side = true
	Archive Side = false
)

// Exact reports whether a type's binary form is the same on every server and for every way
// that one value can be entered. Floats are not: NaN has many.
func Exact(oid uint32) bool {
	switch oid {
	case pgtype.BoolOID, pgtype.ByteaOID, pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.OIDOID, pgtype.NumericOID,
		pgtype.TextOID, pgtype.VarcharOID, pgtype.BPCharOID, pgtype.JSONOID, pgtype.JSONBOID, pgtype.UUIDOID,
		pgtype.DateOID, pgtype.TimeOID, pgtype.TimetzOID, pgtype.TimestampOID, pgtype.TimestamptzOID,
		pgtype.InetOID, pgtype.CIDROID, pgtype.MacaddrOID:
		return true
	}
	return false
}

// Printed is a value as its type's output function prints it, which a cast to text does not always do.
func Printed(value string) string {
	return fmt.Sprintf("CASE WHEN num_nulls(%s) = 0 THEN concat(%[1]s) END", value)
}

// Value is a column in its archive type. prefix is empty, or an alias and a dot.
func (s Side) Value(prefix string, c model.Column) string {
	name := prefix + pg.Ident(c.Name)
	switch {
	case s == Archive || c.SourceOID == c.OID:
		return name
	case c.AsText && c.OID == pgtype.TextOID:
		return Printed(name)
	}
	return name + "::" + c.Type
}

// Values lists columns in their archive types.
func (s Side) Values(prefix string, columns []model.Column) string {
	return pg.Join(columns, func(c model.Column) string { return s.Value(prefix, c) })
}

// Digest is the SHA-256 of the columns' content.
func (s Side) Digest(prefix string, columns []model.Column) string {
	return "sha256(record_send(ROW(" + pg.Join(columns, func(c model.Column) string {
		if Exact(c.OID) {
			return s.Value(prefix, c)
		}
		return Printed(s.Value(prefix, c))
	}) + ")))"
}

// Checksum is an aggregate over all rows that does not depend on their order: a count, and a sum of digests.
// from is the rest of the query, starting with FROM.
func (s Side) Checksum(columns []model.Column, from string) string {
	return fmt.Sprintf(`
		SELECT count(*), concat(count(*), ':', sum(('x' || encode(substr(d, 1, 8), 'hex'))::bit(64)::bigint))
		FROM (SELECT %s AS d %s OFFSET 0) AS digests`, s.Digest("", columns), from)
}

// Texts lists columns as printed text, for Scan to join into an ID.
func Texts(prefix string, columns []model.Column) string {
	return pg.Join(columns, func(c model.Column) string { return "concat(" + prefix + pg.Ident(c.Name) + ")" })
}

func (s Side) typeOf(c model.Column) string {
	if s == Source {
		return c.SourceBase
	}
	return c.Type
}

// Comparable is a key column in a type that has operators, which a domain over an enum lacks.
func (s Side) Comparable(prefix string, c model.Column) string {
	return prefix + pg.Ident(c.Name) + "::" + s.typeOf(c)
}

// equals is the operator by which a key column's index compares. An extension's may be off the search_path.
func (s Side) equals(c model.Column) string {
	if s == Source && c.Equals != "" {
		return c.Equals
	}
	return "="
}

// Equal is the condition that a key column equals a value of its base type.
func (s Side) Equal(prefix string, c model.Column, value string) string {
	return s.Comparable(prefix, c) + " " + s.equals(c) + " " + value
}

// Match is a condition for the rows whose key is among those that Arrays encodes as $1, $2 and so on.
func (s Side) Match(prefix string, key []model.Column) string {
	return s.MatchFrom(prefix, key, 1)
}

// MatchFrom is Match with parameters that start at another number.
func (s Side) MatchFrom(prefix string, key []model.Column, first int) string {
	return s.match(prefix, key, func(i int) string { return fmt.Sprintf("$%d", first+i) })
}

// MatchLiteral is Match for COPY, which takes no parameters.
func (s Side) MatchLiteral(prefix string, key []model.Column, ids []ID) string {
	arrays := Arrays(ids, len(key))
	return s.match(prefix, key, func(i int) string { return pg.Literal(string(arrays[i])) })
}

func (s Side) match(prefix string, key []model.Column, array func(int) string) string {
	if len(key) == 1 && !strings.HasSuffix(s.typeOf(key[0]), "[]") {
		// The subquery hides the keys from the planner, which would weigh each one and might then scan the table.
		return fmt.Sprintf("%s %s ANY((SELECT %s::%s[])::%[4]s[])", s.Comparable(prefix, key[0]), s.equals(key[0]), array(0), s.typeOf(key[0]))
	}
	var terms, arrays, names []string
	for i, c := range key {
		names = append(names, fmt.Sprintf("_stow_k%d", i))
		terms = append(terms, s.Equal(prefix, c, fmt.Sprintf("_stow_k%d::%s", i, s.typeOf(c))))
		arrays = append(arrays, array(i)+"::text[]")
	}
	return fmt.Sprintf("EXISTS (SELECT FROM unnest(%s) AS _stow_keys (%s) WHERE %s)",
		strings.Join(arrays, ", "), strings.Join(names, ", "), strings.Join(terms, " AND "))
}

// SameKey is a join condition between two aliases, each given with its dot.
func (s Side) SameKey(left, right string, key []model.Column) string {
	return strings.Join(pg.Each(key, func(c model.Column) string {
		return s.Equal(left, c, s.Comparable(right, c))
	}), " AND ")
}
