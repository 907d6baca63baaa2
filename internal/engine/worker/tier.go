package worker

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/retention"
)

var errNoStore = errors.New("tier_after needs an object_store at the top of the configuration")

// keeper changes a table's files. Its Permit and Done do nothing until the caller sets them.
func (s *session) keeper(t archive.Table) tier.Keeper {
	return tier.Keeper{
		Files: tier.Files{DB: s.pool, Store: s.spec.Load().ObjectStore}, Table: t,
		Write: func(ctx context.Context, work func(pgx.Tx) error) error {
			return s.writer.Do(ctx, func(tx *archive.Tx) error { return work(tx) })
		},
		Permit: context.Cause, Done: func(int64) {},
	}
}

func tierCutoff(ctx context.Context, db pg.Querier, spec model.Spec, policy model.Policy) (time.Time, error) {
	switch {
	case policy.TierAfter == "":
		return time.Time{}, heldError("the policy has no tier_after, so its rows stay in PostgreSQL")
	case spec.ObjectStore == nil:
		return time.Time{}, errNoStore
	}
	return retention.Ago(ctx, db, policy.TierAfter)
}

// tier moves the rows of a policy's tables to the object store, children first. Holds on rows do not stop it.
func (j *job) tier(ctx context.Context) error {
	g, err := j.govern(ctx)
	if err != nil {
		return err
	}
	permit := func(ctx context.Context) error {
		_, err := j.confirmAgain(ctx, g)
		return err
	}
	if err := permit(ctx); err != nil {
		return err
	}
	cutoff, err := tierCutoff(ctx, j.pool, *j.spec.Load(), g.policy)
	if err != nil {
		return err
	}
	j.change(func(e *model.Execution) { e.Cutoff = &cutoff })
	task := j.options.Progress.Start("tier "+j.table.String(), 0)
	defer task.Done()
	for i, t := range slices.Backward(g.family.Tables) {
		k := j.keeper(t)
		k.Permit, k.Done = permit, func(rows int64) {
			j.count(i == 0, t.Name, rows)
			task.Add(rows)
		}
		untier := func(where string) error { return k.Untier(ctx, model.Condition{SQL: where}) }
		if err := j.writer.HideTieredReturns(ctx, t, untier); err != nil {
			return err
		}
		if err := k.Move(ctx, cutoff); err != nil {
			return err
		}
		// A purge of no rows still drops the partitions that are now empty.
		empty := archive.Purge{Writer: j.writer, Where: "false", Permit: permit, Done: func(archive.Table, int64) {}}
		if err := empty.Table(ctx, t); err != nil {
			return err
		}
	}
	return nil
}

func (j *job) verifyTiered(ctx context.Context, t archive.Table) error {
	report, err := j.keeper(t).Verify(ctx)
	j.differs(report.Lost, report.Notes...)
	return err
}

func (v *view) previewTier(ctx context.Context, policy model.Policy, t archive.Table, e *model.Execution) error {
	cutoff, err := tierCutoff(ctx, v.pool, v.spec, policy)
	if err != nil {
		return err
	}
	e.Cutoff = &cutoff
	e.Rows, err = tier.Due(ctx, v.pool, t, cutoff)
	return err
}

func (v *view) tieredSizes(ctx context.Context, tables map[int32]*model.TableStatus) error {
	sizes, err := tier.Sizes(ctx, v.pool, v.spec.Source.Name)
	for id, row := range tables {
		row.TieredRows, row.TieredBytes = sizes[id].Rows, sizes[id].Bytes
	}
	return err
}

// checkTiering tries the store once, and reports what it finds against the policies that tier, so that no other is refused.
func checkTiering(ctx context.Context, spec model.Spec) (findings model.Findings) {
	tiering := slices.DeleteFunc(slices.Clone(spec.Policies), func(p model.Policy) bool { return p.TierAfter == "" })
	found := model.Findings{{Severity: model.Error, Code: "object_store", Message: errNoStore.Error(), Fix: "Set object_store.url, or remove tier_after."}}
	if len(tiering) > 0 && spec.ObjectStore != nil {
		found = objectstore.Check(ctx, spec.ObjectStore)
	}
	for _, p := range tiering {
		for _, finding := range found {
			finding.Source, finding.Table = spec.Source.Name, p.Name().String()
			findings = append(findings, finding)
		}
	}
	return findings
}
