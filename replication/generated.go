package replication

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// Generator fills in the generated columns that the stream leaves out. The source evaluates their
// expressions over the streamed values, since only it has their functions, types and collations.
type Generator struct {
	source *Source
	sql    string
	// inputs and outputs are indexes among the shape's active columns.
	inputs, outputs []int
}

// Generator reads the expressions of a shape's computed columns.
func (s *Source) Generator(ctx context.Context, shape model.Shape) (*Generator, error) {
	active := shape.Active()
	index := func(name string) int {
		return slices.IndexFunc(active, func(c model.Column) bool { return c.Name == name })
	}
	g := &Generator{source: s}
	var (
		name, expression string
		uses, results    []string
	)
	rows, _ := s.Pool.Query(ctx, `
		SELECT a.attname, pg_get_expr(d.adbin, d.adrelid),
		       ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND d.adbin::text ~ (':varattno ' || attnum || ' '))
		FROM pg_attribute a JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
		WHERE a.attrelid = $1 AND a.attgenerated <> ''`, shape.OID)
	_, err := pgx.ForEachRow(rows, []any{&name, &expression, &uses}, func() error {
		if out := index(name); out >= 0 && active[out].Computed {
			g.outputs = append(g.outputs, out)
			results = append(results, fmt.Sprintf("(%s)::%s", expression, active[out].SourceType))
			for _, used := range uses {
				if in := index(used); in >= 0 && !slices.Contains(g.inputs, in) {
					g.inputs = append(g.inputs, in)
				}
			}
		}
		return nil
	})
	arrays, names, values := []string{"generate_series(1, $1)"}, []string{"n"}, []string{"n AS _stow_n"}
	for n, in := range g.inputs {
		c := active[in]
		value := fmt.Sprintf("c%d::%s", n, c.SourceBase)
		if c.Collation != "" {
			value += " COLLATE " + c.Collation
		}
		arrays, names = append(arrays, fmt.Sprintf("unnest($%d::text[])", n+2)), append(names, fmt.Sprintf("c%d", n))
		values = append(values, value+" AS "+pg.Ident(c.Name))
	}
	g.sql = fmt.Sprintf("SELECT %s FROM (SELECT %s FROM ROWS FROM (%s) AS u(%s)) AS t ORDER BY _stow_n",
		pg.Join(results, rowset.Printed), strings.Join(values, ", "), strings.Join(arrays, ", "), strings.Join(names, ", "))
	return g, err
}

// Inputs lists the columns that the expressions read, as indexes into a row.
func (g *Generator) Inputs() []int { return g.inputs }

// Fill computes the generated values of rows, which are in text form.
func (g *Generator) Fill(ctx context.Context, rows []change.Row) error {
	if len(rows) == 0 || len(g.outputs) == 0 {
		return nil
	}
	args := []any{len(rows)}
	for _, in := range g.inputs {
		column := make([][]byte, len(rows))
		for i, row := range rows {
			column[i] = row[in]
		}
		args = append(args, column)
	}
	result, _ := g.source.Pool.Query(ctx, g.sql, args...)
	defer result.Close()
	for i := 0; result.Next(); i++ {
		for n, value := range result.RawValues() {
			rows[i][g.outputs[n]] = slices.Clone(value)
		}
	}
	return result.Err()
}
