package preflight

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/mirror"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/retention"
)

func (c *check) checkPolicies(ctx context.Context) error {
	survey, err := mirror.Survey(ctx, c.source, c.spec.Policies, c.tables)
	if err != nil {
		return err
	}
	defer func() { c.table = "" }()
	for _, f := range survey.Families {
		c.table = f.Policy.Name().String()
		if err := c.report(c.checkPolicy(ctx, f)); err != nil {
			return err
		}
	}
	return nil
}

// report makes a finding of a *catalog.Problem, so that the check can go on, and passes over a table that is locked.
func (c *check) report(err error) error {
	if problem, refused := errors.AsType[*catalog.Problem](err); refused {
		c.refuse(problem)
		return nil
	}
	if pg.Contended(err) {
		return nil
	}
	return err
}

// checkPolicy reports all that it can: only a table that is missing, or is no table, hides other problems.
func (c *check) checkPolicy(ctx context.Context, f *catalog.Family) error {
	p := f.Policy
	if len(f.Members) == 0 && p.Paused {
		c.add(model.Warning, f.Problem.Code, "delete the policy; its history stays", "%s", f.Problem.Message)
		return nil
	}
	if f.Problem != nil {
		c.refuse(f.Problem)
	}
	for _, t := range f.Members {
		if err := c.report(c.checkTable(ctx, p, t)); err != nil {
			return err
		}
	}
	if len(f.Members) == 0 || f.Root().Kind != "r" && !f.Root().Partitioned() {
		return nil
	}
	if p.Removes() {
		for _, problem := range f.RemovalProblems() {
			c.refuse(problem)
		}
	}
	// A query on a table that has been refused may fail for that same reason.
	if err := c.checkRemoval(ctx, f); f.Unfit() == nil || !pg.Rejected(err) {
		return err
	}
	return nil
}

func (c *check) checkRemoval(ctx context.Context, f *catalog.Family) error {
	p := f.Policy
	if p.AgeColumn == "" {
		return nil
	}
	r := &retention.Removal{Plan: retention.Unmirrored(c.source, f, c.tables)}
	var err error
	if r.Cutoff, err = retention.NewCutoff(ctx, c.source.Pool, p, r.Root().Shape, "UTC", time.Now()); pg.Rejected(err) {
		return catalog.Refuse("time_zone", "use a name from pg_timezone_names", "the source does not know the time zone %s", p.TimeZone)
	} else if err != nil || p.ArchiveAfter == "" {
		return err
	}
	if err := c.report(c.checkWhere(ctx, r)); err != nil {
		return err
	}
	if p.DropPartitions {
		if obstacle, err := r.PartitionObstacle(ctx); err != nil {
			return err
		} else if obstacle != "" {
			c.add(model.Warning, "drop_partitions", "remove drop_partitions, or the obstacle", "rows will be removed one by one, because %s", obstacle)
		}
	}
	return c.checkIndexes(ctx, r)
}

func (c *check) checkWhere(ctx context.Context, r *retention.Removal) error {
	err := catalog.Snapshot(ctx, c.source.Pool, func(tx pgx.Tx) error {
		return tx.Conn().PgConn().ExecParams(ctx, "EXPLAIN SELECT FROM "+r.Family.Root().From()+" WHERE "+r.Cutoff.Due(r.Family), nil, nil, nil, nil).Read().Err
	})
	if pg.Rejected(err) && r.Family.Policy.Where != "" || pg.Code(err) == "08P01" {
		return catalog.Refuse("where", "write where as one SQL condition over the table's columns, such as status = 'closed'",
			"the source rejects the policy's where: %v", err)
	}
	return err
}

func (c *check) checkIndexes(ctx context.Context, r *retention.Removal) error {
	root, column := r.Family.Root(), r.Cutoff.Column.Name
	var leaves []uint32
	for oid := range root.Shape.Files {
		leaves = append(leaves, oid)
	}
	var unindexed bool
	err := c.source.Pool.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_attribute a WHERE attrelid = ANY($1) AND attname = $2
		               AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = a.attrelid AND indkey[0] = a.attnum AND indisvalid))`,
		leaves, column).Scan(&unindexed)
	if unindexed {
		c.add(model.Warning, "age_index", indexSQL(root.Name, root.Partitioned(), column),
			"no index of %s starts with %s, so every execution scans the table", root.Name, model.Spell(column))
	}
	for _, ref := range r.Family.References() {
		if !ref.Indexed {
			c.add(model.Warning, "foreign_key_index", indexSQL(ref.ChildName, ref.ChildPartitioned, ref.ChildColumns...),
				"no index serves the foreign key %s, so each removed row makes the source scan %s", ref.Name, ref.ChildName)
		}
	}
	return err
}

func indexSQL(table model.TableName, partitioned bool, columns ...string) string {
	how := " CONCURRENTLY"
	if partitioned {
		how = "" // PostgreSQL cannot do that for a partitioned table.
	}
	return fmt.Sprintf("CREATE INDEX%s ON %s (%s);", how, pg.Table(table), pg.Join(columns, func(c string) string { return pg.Ident(c) }))
}
