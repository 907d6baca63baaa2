package worker

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/mirror"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/retention"
)

// purgeRule is which cold rows of a policy's own table are past their time.
type purgeRule struct {
	cutoff time.Time
	// where is the condition; byAge tells whether it is on the age column or on _stow_archived_at.
	where string
	byAge bool
}

func newPurgeRule(ctx context.Context, db pg.Querier, policy model.Policy, t archive.Table, zone string) (rule purgeRule, err error) {
	if policy.PurgeAfter == "" {
		return rule, heldError("the policy has no purge_after, so history is kept for ever")
	}
	if rule.cutoff, err = retention.Ago(ctx, db, policy.PurgeAfter); err != nil {
		return rule, err
	}
	if rule.byAge = policy.PurgeFrom == model.PurgeFromAge; !rule.byAge {
		rule.where = archive.ArchivedBefore(rule.cutoff)
		return rule, nil
	}
	cutoff, err := retention.NewCutoff(ctx, db, policy, t.Shape, zone, rule.cutoff)
	rule.where = cutoff.Older("")
	return rule, err
}

// custody is the history that a policy decides about: its own table's, and that of its children
// which have no policy of their own.
type custody struct {
	archive.Family
	policy model.Policy
	// shared tells whether some child is another policy's too.
	shared bool
	// permit is the check before each transaction that deletes from the archive.
	permit func(context.Context) error
}

func (j *job) custody(ctx context.Context) (c custody, err error) {
	var spec model.Spec
	if spec, c.policy, err = j.confirm(ctx); err != nil {
		return c, err
	}
	if err := j.accepted(ctx); err != nil {
		return c, err
	}
	roles := map[int32]mirror.Role{}
	for _, role := range j.mirror.Roles(spec) {
		roles[role.Table.ID] = role
	}
	c.Family, err = j.family(ctx, func(child archive.Table) bool {
		role := roles[child.ID]
		// A child that the policy no longer lists is no longer its to purge.
		mine := slices.Contains(role.Parents, j.table.String()) || role.Table.State == model.Dropped && !c.policy.Children.IsZero()
		c.shared = c.shared || mine && !role.Own && len(role.Parents) > 1
		return mine && !role.Own
	})
	c.permit = func(ctx context.Context) error {
		spec, policy, err := j.confirm(ctx)
		if err == nil && !reflect.DeepEqual(policy, c.policy) {
			return heldError("the policy was edited; the next execution goes on under the new one")
		}
		for _, role := range j.mirror.Roles(spec) {
			if err == nil && role.Held && slices.ContainsFunc(c.Tables, func(t archive.Table) bool { return t.ID == role.Table.ID }) {
				err = heldError(fmt.Sprintf("%s is under a legal hold, by another policy that has it among its children", role.Table.Name))
			}
		}
		return err
	}
	if err == nil {
		err = c.permit(ctx)
	}
	return c, err
}

func (j *job) purge(ctx context.Context) error {
	c, err := j.custody(ctx)
	if err != nil {
		return err
	}
	root := c.Tables[0]
	rule, err := newPurgeRule(ctx, j.pool, c.policy, root, j.zone)
	if err != nil {
		return err
	}
	j.change(func(e *model.Execution) { e.Cutoff = &rule.cutoff })
	task := j.options.Progress.Start("purge "+j.table.String(), 0)
	defer task.Done()
	purge := archive.Purge{Writer: j.writer, Where: rule.where, Permit: c.permit, Done: func(t archive.Table, rows int64) {
		j.count(t.ID == root.ID, t.Name, rows)
		task.Add(rows)
	}}
	if !rule.byAge {
		purge.Before = rule.cutoff
	}
	if c.rowByRow(rule) {
		if err := j.untierDue(ctx, c, rule); err != nil {
			return err
		}
		if err := purge.Family(ctx, c.Family); err != nil {
			return err
		}
		err = purge.Table(ctx, root) // It drops the partitions now empty.
	} else {
		for _, t := range slices.Backward(c.Tables) {
			if err == nil {
				err = purge.Table(ctx, t)
			}
		}
	}
	if err != nil {
		return err
	}
	return j.purgeTiered(ctx, c, rule)
}
