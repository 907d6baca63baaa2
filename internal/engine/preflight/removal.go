package preflight

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/retention"
)

// checkRemoval checks the keys of a policy that choose which rows leave.
func (c *check) checkRemoval(ctx context.Context, f *catalog.Family) error {
	p := f.Policy
	for _, ref := range f.IdleReferences() {
		c.add(model.Warning, "references", "list the table that it points at in children, or take the entry out",
			"the link from %s in references has no effect, since it points at no table of the family", ref.KeyName())
	}
	if !p.HasAge() && !p.Removes() {
		return nil
	}
	r := &retention.Removal{Plan: retention.Unmirrored(c.source, f, c.tables), Log: slog.New(slog.DiscardHandler)}
	var ageErr error
	r.Cutoff, ageErr = r.CutoffAt(ctx, "UTC", time.Now())
	if err := c.report(ageErr); err != nil || !p.Removes() {
		return err
	}
	problems, err := r.Refusals(ctx)
	for _, problem := range problems {
		c.refuse(problem)
	}
	if err != nil || ageErr != nil || len(problems) > 0 {
		return err
	}
	for _, warn := range []func(context.Context, *retention.Removal) error{c.checkPartitionDrops, c.checkOutlivingChildren, c.checkIndexes} {
		if err := warn(ctx, r); err != nil {
			return err
		}
	}
	return nil
}

func (c *check) checkPartitionDrops(ctx context.Context, r *retention.Removal) error {
	if !r.Family.Policy.DropPartitions {
		return nil
	}
	obstacle, err := r.PartitionObstacle(ctx)
	if obstacle != "" {
		c.add(model.Warning, "drop_partitions", "remove drop_partitions, or the obstacle", "rows will be removed one by one, because %s", obstacle)
	}
	return err
}

// checkOutlivingChildren warns when children: all follows a key whose rows are meant to outlive their parent.
func (c *check) checkOutlivingChildren(ctx context.Context, r *retention.Removal) error {
	if !r.Family.Policy.Children.All || !slices.ContainsFunc(r.Family.Follow, catalog.Reference.Clears) {
		return nil
	}
	counts, partial, err := r.CountFollowed(ctx)
	if err != nil {
		return err
	}
	atLeast := ""
	if partial {
		atLeast = "at least "
	}
	for i, ref := range r.Family.Follow {
		if ref.Clears() {
			c.add(model.Warning, "children_all", "write children: owned, and list the key under unlink if it should not hold its parent back",
				"children: all follows %s, whose rows are meant to outlive their parent (ON DELETE SET NULL or SET DEFAULT); %s%d of them would leave now",
				ref.KeyName(), atLeast, counts[i])
		}
	}
	return nil
}
