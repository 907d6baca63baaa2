package preflight

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/retention"
)

// checkIndexes warns of the scans that a removal would need.
func (c *check) checkIndexes(ctx context.Context, r *retention.Removal) error {
	for _, ref := range r.Family.References() {
		if !ref.Indexed {
			c.add(model.Warning, "foreign_key_index", indexSQL(ref.ChildName, ref.ChildPartitioned, columnList(ref.ChildColumns...)),
				"no index serves the key %s, so removal makes the source scan %s again and again", ref.KeyName(), ref.ChildName)
		}
	}
	if r.Family.Policy.AgeColumn != "" {
		return c.checkAgeIndex(ctx, r)
	}
	return c.checkConditionIndex(ctx, r)
}

func (c *check) checkAgeIndex(ctx context.Context, r *retention.Removal) error {
	root, column := r.Family.Root(), r.Cutoff.Column.Name
	var unindexed bool
	err := c.source.Pool.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_attribute a WHERE attrelid = ANY($1) AND attname = $2
		               AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = a.attrelid AND indkey[0] = a.attnum AND indisvalid))`,
		slices.Collect(maps.Keys(root.Shape.Files)), column).Scan(&unindexed)
	if unindexed {
		c.add(model.Warning, "age_index", indexSQL(root.Name, root.Partitioned(), columnList(column)),
			"no index of %s starts with %s, so every execution scans the table", root.Name, model.Spell(column))
	}
	return err
}

// checkConditionIndex is for a policy with an age_expression, or with no age. The planner says whether an index serves it.
func (c *check) checkConditionIndex(ctx context.Context, r *retention.Removal) error {
	root, p := r.Family.Root(), r.Family.Policy
	if scans, err := c.needsScan(ctx, r); err != nil || !scans {
		return err
	}
	var choices []string
	if p.AgeExpression != "" {
		choices = append(choices, "("+oneLine(p.AgeExpression)+")")
	}
	if p.Where != "" {
		columns := root.Shape.Key
		if root.Shape.Keyless() {
			columns = []string{root.Shape.Columns[0].Name}
		}
		choices = append(choices, columnList(columns...)+" WHERE "+oneLine(p.Where))
	}
	fix := "PostgreSQL can index only SQL that has no subquery and does not depend on settings such as the time zone. "
	if p.AgeExpression != "" {
		fix += "Wrap it in an IMMUTABLE function f, use that in the policy, and run " + indexSQL(root.Name, root.Partitioned(), "(f(...))") + " or "
	}
	fix += "add a where that an index serves"
	if i := slices.IndexFunc(choices, func(choice string) bool { return c.canIndex(ctx, root, choice) }); i >= 0 {
		fix = indexSQL(root.Name, root.Partitioned(), choices[i])
	}
	c.add(model.Warning, "age_index", fix, "no index of %s serves the policy's condition, so every execution scans the table", root.Name)
	return nil
}

func oneLine(sql string) string {
	if strings.Contains(sql, "--") {
		return pg.Enclose(sql)
	}
	return "(" + strings.TrimSpace(sql) + ")"
}

// planNode is a step of EXPLAIN's output.
type planNode struct {
	Type      string     `json:"Node Type"`
	Role      string     `json:"Parent Relationship"`
	Index     string     `json:"Index Name"`
	Condition string     `json:"Index Cond"`
	Plans     []planNode `json:"Plans"`
}

// scansAll reports whether a plan reads the whole of a table, or of an index that is not partial. Subqueries do not count.
func (n planNode) scansAll(partial []string) bool {
	if n.Role == "SubPlan" || n.Role == "InitPlan" {
		return false
	}
	return n.Type == "Seq Scan" || n.Index != "" && n.Condition == "" && !slices.Contains(partial, n.Index) ||
		slices.ContainsFunc(n.Plans, func(below planNode) bool { return below.scansAll(partial) })
}

func (c *check) needsScan(ctx context.Context, r *retention.Removal) (scans bool, err error) {
	root := r.Family.Root()
	err = catalog.Snapshot(ctx, c.source.Pool, func(tx pgx.Tx) error {
		var (
			partial []string
			plans   []struct{ Plan planNode }
		)
		err := tx.QueryRow(ctx, `
			SELECT ARRAY(SELECT relname::text FROM pg_index JOIN pg_class c ON c.oid = indexrelid WHERE indrelid = ANY($1) AND indpred IS NOT NULL),
			       set_config('enable_seqscan', 'off', true)`, slices.Collect(maps.Keys(root.Shape.Files))).Scan(&partial, nil)
		if err != nil {
			return err
		}
		if err := tx.QueryRow(ctx, "EXPLAIN (FORMAT json) SELECT * FROM "+root.From()+" WHERE "+r.Cutoff.Due(r.Family)).Scan(&plans); err != nil {
			return err
		}
		scans = plans[0].Plan.scansAll(partial)
		return nil
	})
	return scans, err
}

// canIndex lets the source judge an index, on an empty temporary table of the same name and in a transaction that is
// rolled back. Where the role may make no such table, the index is taken to be possible.
func (c *check) canIndex(ctx context.Context, t *catalog.Table, definition string) bool {
	tx, err := c.source.Pool.Begin(ctx)
	if err != nil {
		return true
	}
	defer tx.Rollback(ctx)
	twin := pg.Ident("pg_temp", t.Name.Name)
	if _, err := tx.Exec(ctx, fmt.Sprintf("CREATE TEMP TABLE %s (LIKE %s)", twin, pg.Table(t.Name))); err != nil {
		return true
	}
	return tx.Conn().PgConn().ExecParams(ctx, "CREATE INDEX ON "+twin+" "+definition, nil, nil, nil, nil).Read().Err == nil
}

func columnList(columns ...string) string {
	return "(" + pg.Join(columns, func(c string) string { return pg.Ident(c) }) + ")"
}

func indexSQL(table model.TableName, partitioned bool, definition string) string {
	how := " CONCURRENTLY"
	if partitioned {
		how = "" // PostgreSQL cannot do that for a partitioned table.
	}
	return fmt.Sprintf("CREATE INDEX%s ON %s %s;", how, pg.Table(table), definition)
}
