package replication

import (
	"context"
	"errors"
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
	// zone is the time zone to evaluate in, or is empty if the expressions cannot depend on it.
	zone string
	// inputs and outputs are indexes among the shape's active columns.
	inputs, outputs []int
}

// ErrTableLocked means that generated columns cannot be computed now, because a migration has locked their table on the source.
var ErrTableLocked = errors.New("the table is locked on the source")

func markLocked(err error) error {
	if pg.Contended(err) {
		return fmt.Errorf("%w: %w", ErrTableLocked, err)
	}
	return err
}

// expression is how the source generates a column.
type expression struct {
	Column, SQL string
	Uses        []string
	// Custom marks one that calls a function which is not built in. Such a function may be declared IMMUTABLE
	// and yet depend on the settings of the session that wrote the row.
	Custom bool
	// From names the table in a query.
	From string
}

const listExpressions = `
	SELECT a.attname, pg_get_expr(d.adbin, d.adrelid),
	       ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND d.adbin::text ~ (':varattno ' || attnum || ' ')),
	       EXISTS (SELECT FROM pg_depend WHERE refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass) AND refobjid >= 16384
	               AND (classid, objid, objsubid) IN (('pg_attrdef'::regclass, d.oid, 0), ('pg_class'::regclass, a.attrelid, a.attnum))),
	       format('%s %s.%I', CASE c.relkind WHEN 'r' THEN 'ONLY' END, c.relnamespace::regnamespace, c.relname)
	FROM pg_attribute a JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum JOIN pg_class c ON c.oid = a.attrelid
	WHERE a.attrelid = $1 AND a.attgenerated <> ''`

// Generator reads the expressions of a shape's computed columns.
func (s *Source) Generator(ctx context.Context, shape model.Shape) (*Generator, error) {
	rows, _ := s.Pool.Query(ctx, listExpressions, shape.OID)
	expressions, err := pgx.CollectRows(rows, pgx.RowToStructByPos[expression])
	if err != nil {
		return nil, fmt.Errorf("read the expressions of generated columns: %w", markLocked(err))
	}
	g, active := &Generator{source: s}, shape.Active()
	var results []string
	for _, e := range expressions {
		out := slices.IndexFunc(active, func(c model.Column) bool { return c.Name == e.Column && c.Computed })
		if out < 0 {
			continue
		}
		result, uses := rowset.Printed(fmt.Sprintf("(%s)::%s", e.SQL, active[out].SourceType)), e.Uses
		if e.Custom {
			if g.zone, err = s.Zone(ctx); err != nil {
				return nil, err
			}
			result, uses = e.preferStored(shape, result), slices.Concat(uses, shape.Key)
		}
		g.outputs, results = append(g.outputs, out), append(results, result)
		for in, c := range active {
			if slices.Contains(uses, c.Name) && !slices.Contains(g.inputs, in) {
				g.inputs = append(g.inputs, in)
			}
		}
	}
	g.sql = fmt.Sprintf("SELECT %s FROM (%s) AS t ORDER BY _stow_n", strings.Join(results, ", "), g.inputRows(active))
	return g, nil
}

// preferStored reads the value that the source has stored for the row, as long as that row still has the same inputs.
func (e expression) preferStored(shape model.Shape, computed string) string {
	if shape.Keyless() {
		return computed
	}
	same := []string{rowset.Source.SameKey("s.", "t.", shape.KeyColumns())}
	for _, name := range e.Uses {
		if _, known := shape.Column(name); known {
			same = append(same, fmt.Sprintf(`ROW(s.%s)::text = ROW(t.%[1]s)::text`, pg.Ident(name)))
		}
	}
	return fmt.Sprintf("(coalesce((SELECT ARRAY[%s] FROM %s AS s WHERE %s LIMIT 1), ARRAY[%s]))[1]",
		rowset.Printed("s."+pg.Ident(e.Column)), e.From, strings.Join(same, " AND "), computed)
}

// inputRows is a query for the rows that Fill passes, with the inputs under their columns' names.
func (g *Generator) inputRows(active []model.Column) string {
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
	return fmt.Sprintf("SELECT %s FROM ROWS FROM (%s) AS u(%s)", strings.Join(values, ", "), strings.Join(arrays, ", "), strings.Join(names, ", "))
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
	if g.zone == "" {
		return g.evaluate(ctx, g.source.Pool, args, rows)
	}
	return pgx.BeginFunc(ctx, g.source.Pool, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SELECT set_config('timezone', $1, true)`, g.zone); err != nil {
			return err
		}
		return g.evaluate(ctx, tx, args, rows)
	})
}

func (g *Generator) evaluate(ctx context.Context, db pg.Querier, args []any, rows []change.Row) error {
	result, _ := db.Query(ctx, g.sql, args...)
	defer result.Close()
	for i := 0; result.Next(); i++ {
		for n, value := range result.RawValues() {
			rows[i][g.outputs[n]] = slices.Clone(value)
		}
	}
	return markLocked(result.Err())
}
