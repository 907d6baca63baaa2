package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/retention"
)

func checkRestore(request *model.Restore) error {
	if request == nil || request.Where == "" {
		return errors.New("a restore needs a where that says which rows; true means all")
	}
	if err := model.CheckCondition(request.Where); err != nil && len(request.Args) == 0 {
		return fmt.Errorf("where: %w", err)
	}
	if request.Keep != "" {
		if _, err := request.Keep.Span(); err != nil {
			return fmt.Errorf("keep: %w", err)
		}
	}
	return nil
}

func (j *job) restore(ctx context.Context) error {
	e := j.snapshot()
	if err := checkRestore(e.Restore); err != nil {
		return err
	}
	family, err := j.family(ctx, everyChild)
	if err != nil {
		return err
	}
	if root := family.Tables[0]; e.Restore.Into != "" {
		err = j.mirror.Barrier(ctx)
	} else if root.State == model.Dropped || root.State == model.Detached {
		return fmt.Errorf("%s is not mirrored (%s): restore its rows --into another table", root.Name, root.Reason)
	} else {
		lock, lockErr := j.mirror.Acquire(ctx, j.policyOf(root))
		if err = lockErr; err == nil {
			defer lock.Release()
		}
	}
	if err == nil {
		family, err = j.family(ctx, everyChild) // Catching up may have changed its shapes and links.
	}
	if err != nil {
		return err
	}
	restore := &retention.Restore{Source: j.source, Archive: j.writer, Family: family, Request: *e.Restore, DryRun: e.DryRun}
	rows, err := j.runRestore(ctx, restore)
	if err != nil {
		return err
	}
	for i, t := range family.Tables {
		j.count(i == 0, t.Name, rows[i])
	}
	return j.mirror.Barrier(ctx)
}

// policyOf finds a table's policy. A child with none of its own is restored by itself.
func (j *job) policyOf(t archive.Table) model.Policy {
	policies := j.spec.Load().Policies
	if i := slices.IndexFunc(policies, func(p model.Policy) bool { return p.Name().String() == t.PolicyName }); i >= 0 {
		return policies[i]
	}
	return model.Policy{Table: t.Name.String()}
}
