package preflight

import (
	"context"
	"errors"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/mirror"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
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
	if pg.GaveWay(err) {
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
	// A query on a table that has been refused may fail for that same reason.
	if err := c.checkRemoval(ctx, f); f.Unfit() == nil || !pg.Rejected(err) {
		return err
	}
	return nil
}
