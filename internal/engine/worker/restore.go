package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/lineage"
	"github.com/pgstow/pgstow/internal/tier"
	"github.com/pgstow/pgstow/retention"
)

func checkRestore(request *model.Restore) error {
	if request == nil || request.Where == "" {
		return errors.New("a restore needs a where that says which rows; true means all")
	}
	if err := model.CheckCondition(lineage.Inline(model.Condition{SQL: request.Where, Args: request.Args})); err != nil {
		return fmt.Errorf("where: %w", err)
	}
	if _, err := request.Keep.Span(); err != nil {
		return fmt.Errorf("keep: %w", err)
	}
	return nil
}

func (j *job) restore(ctx context.Context) error {
	e := j.snapshot()
	if err := checkRestore(e.Restore); err != nil {
		return err
	}
	release, err := j.catchUpForRestore(ctx, *e.Restore)
	if err != nil {
		return err
	}
	defer release()
	family, err := j.family(ctx, everyChild)
	if err != nil {
		return err
	}
	restore := &retention.Restore{Source: j.source, Archive: j.writer, Family: family, Request: *e.Restore, DryRun: e.DryRun,
		Policies: j.spec.Load().Policies, Tiers: tiers{j.session}}
	rows, err := restore.Run(ctx)
	if err != nil {
		return err
	}
	for i, t := range restore.Family.Tables {
		j.count(i == 0, t.Name, rows[i])
	}
	j.change(func(e *model.Execution) { e.Unlinked = restore.Relinked })
	for _, note := range restore.Notes {
		j.note("%s", note)
	}
	return j.mirror.Barrier(ctx)
}

// catchUpForRestore brings the archive up to date. For a restore in place it also locks the family, until release is called.
func (j *job) catchUpForRestore(ctx context.Context, request model.Restore) (release func(), err error) {
	family, err := j.family(ctx, everyChild)
	if err != nil {
		return nil, err
	}
	root := family.Tables[0]
	switch {
	case request.Into != "":
		return func() {}, j.mirror.Barrier(ctx)
	case root.State == model.Dropped || root.State == model.Detached:
		return nil, fmt.Errorf("%s is not mirrored (%s): restore its rows --into another table", root.Name, root.Reason)
	}
	lock, err := j.mirror.Acquire(ctx, j.policyOf(root))
	if err != nil {
		return nil, err
	}
	return lock.Release, nil
}

// policyOf finds a table's policy. A child with none of its own is restored by itself.
func (j *job) policyOf(t archive.Table) model.Policy {
	policies := j.spec.Load().Policies
	if i := slices.IndexFunc(policies, func(p model.Policy) bool { return p.Name().String() == t.PolicyName }); i >= 0 {
		return policies[i]
	}
	return model.Policy{Table: t.Name.String()}
}

// tiers gives a restore the session's tiered rows.
type tiers struct{ *session }

func (t tiers) Files(ctx context.Context, db *pgxpool.Pool, tables []archive.Table) (lineage.Files, error) {
	return tier.NewCopier(ctx, tier.Files{DB: db, Store: t.spec.Load().ObjectStore}, tables)
}

func (t tiers) Untier(ctx context.Context, db *pgxpool.Pool, table archive.Table, where string) error {
	k := t.keeper(table)
	k.DB = db
	return k.Untier(ctx, model.Condition{SQL: where})
}
