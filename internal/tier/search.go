package tier

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// Search picks from the manifest the files and row groups that may hold wanted rows, in the order
// in which a sorted read reaches them.
type Search struct {
	// Tests must all hold for a wanted row.
	Tests []Test
	Order Order
}

// Test compares a column with values.
type Test struct {
	Column model.Column
	// Op is =, <, <=, > or >=. The test holds if it does for any of Values.
	Op     string
	Values []string
	// OrNull makes it hold for NULL too.
	OrNull bool
}

// Order is one sort key.
type Order struct {
	Column                 model.Column
	Descending, NullsFirst bool
}

// Direction is the part of an ORDER BY item that follows the expression.
func (o Order) Direction() string {
	return map[bool]string{false: "ASC", true: "DESC"}[o.Descending] + map[bool]string{false: " NULLS LAST", true: " NULLS FIRST"}[o.NullsFirst]
}

// Part is a file, or a row group of one.
type Part struct {
	Path  string
	Group int
	// First is a value of the Order's column before which none of its rows sorts, or nil if unknown.
	First *string
}

// Files lists a table's files that may hold wanted rows.
func (s Search) Files(ctx context.Context, db pg.Querier, table int32) ([]Part, error) {
	return s.parts(ctx, db, `SELECT path, 0 AS place, bounds FROM pgstow.tier_files WHERE table_id = $1`, fmt.Sprint(table))
}

// Groups lists a file's row groups that may hold wanted rows.
func (s Search) Groups(ctx context.Context, db pg.Querier, path string) ([]Part, error) {
	parts, err := s.parts(ctx, db, `
		SELECT path, n - 1 AS place, g -> 'bounds' AS bounds
		FROM pgstow.tier_files, jsonb_array_elements(groups) WITH ORDINALITY AS e(g, n) WHERE path = $1`, path)
	if err != nil || len(parts) > 0 {
		return parts, err
	}
	_, err = findFile(ctx, db, path) // No match is an answer only if the file is still there.
	return nil, err
}

func (s Search) parts(ctx context.Context, db pg.Querier, from, arg string) ([]Part, error) {
	args, terms := []string{arg}, []string{"true"}
	for _, test := range s.Tests {
		terms = append(terms, test.possible(&args))
	}
	first, sorted := s.Order.first()
	rows, _ := db.Query(ctx, fmt.Sprintf(`SELECT path, place, %s FROM (%s) parts WHERE %s ORDER BY %s path, place`,
		first, from, strings.Join(terms, " AND "), sorted), Args(args)...)
	parts, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Part])
	if err != nil {
		return nil, fmt.Errorf("search the tiered files: %w", err)
	}
	return parts, nil
}

func boundOf(c model.Column) string { return "(bounds -> '" + parquetfile.BoundKey(c.ID, c.OID) + "')" }

// possible is SQL that is false where the bounds rule the test out.
func (t Test) possible(args *[]string) string {
	cast := "::" + t.Column.Type
	if parquetfile.Textual(t.Column.OID) {
		if t.Op != "=" && len(t.Values) > 0 {
			return "true"
		}
		cast += ` COLLATE "C"`
	} else if !parquetfile.Ordered(t.Column.OID) {
		return "true"
	}
	bound := boundOf(t.Column)
	low, high := "(("+bound+" ->> 'min')"+cast+")", "(("+bound+" ->> 'max')"+cast+")"
	terms := []string{bound + " IS NULL"}
	if t.OrNull {
		terms = append(terms, "("+bound+" -> 'nulls')::boolean")
	}
	if len(t.Values) > 0 {
		values := pg.Join(t.Values, func(value string) string {
			*args = append(*args, value)
			return fmt.Sprintf("($%d%s)", len(*args), cast)
		})
		within := map[byte]string{'=': "v BETWEEN " + low + " AND " + high, '<': low + t.Op + "v", '>': high + t.Op + "v"}[t.Op[0]]
		terms = append(terms, fmt.Sprintf("EXISTS (SELECT FROM (VALUES %s) wanted(v) WHERE %s)", values, within))
	}
	return "(" + strings.Join(terms, " OR ") + ")"
}

// first is SQL for Part.First, and for the ORDER BY item that puts the parts where it is unknown first.
func (o Order) first() (first, sorted string) {
	if !parquetfile.Ordered(o.Column.OID) {
		return "NULL::text", ""
	}
	bound := boundOf(o.Column)
	first = "(" + bound + " ->> '" + map[bool]string{false: "min", true: "max"}[o.Descending] + "')"
	if o.NullsFirst {
		first = "(CASE WHEN NOT (" + bound + " -> 'nulls')::boolean THEN " + first + " END)"
	}
	return first, first + "::" + o.Column.Type + " " + Order{Descending: o.Descending, NullsFirst: true}.Direction() + ","
}
