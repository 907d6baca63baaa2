package worker

import (
	"context"
	"errors"
	"fmt"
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

// keeper has charge of a table's files. Unless told otherwise, it asks no leave and reports to no one.
func (j *job) keeper(t archive.Table) tier.Keeper {
	return tier.Keeper{
		Files: tier.Files{DB: j.pool, Store: j.spec.Load().ObjectStore}, Table: t,
		Write: func(ctx context.Context, work func(pgx.Tx) error) error {
			return j.writer.Do(ctx, func(tx *archive.Tx) error { return work(tx) })
		},
		Permit: context.Cause, Done: func(int64) {},
	}
}

// eachKeeper works through a policy's tables, children first, under its permit, and counts their rows.
func (j *job) eachKeeper(c custody, label string, work func(tier.Keeper) error) error {
	task := j.options.Progress.Start(label+" "+j.table.String(), 0)
	defer task.Done()
	for i, t := range slices.Backward(c.Tables) {
		k := j.keeper(t)
		k.Permit, k.Done = c.permit, func(rows int64) {
			j.count(i == 0, t.Name, rows)
			task.Add(rows)
		}
		if err := work(k); err != nil {
			return err
		}
	}
	return nil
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

func (j *job) tier(ctx context.Context) error {
	c, err := j.custody(ctx)
	if err != nil {
		return err
	}
	cutoff, err := tierCutoff(ctx, j.pool, *j.spec.Load(), c.policy)
	if err != nil {
		return err
	}
	j.change(func(e *model.Execution) { e.Cutoff = &cutoff })
	return j.eachKeeper(c, "tier", func(k tier.Keeper) error {
		if err := k.Move(ctx, cutoff); err != nil {
			return err
		}
		// A purge of no rows still drops the partitions that are now empty.
		return archive.Purge{Writer: j.writer, Where: "false", Permit: c.permit, Done: func(archive.Table, int64) {}}.Table(ctx, k.Table)
	})
}

// purgeTiered purges each table's files by the rule. A family that goes row by row has had its due rows untiered instead.
func (j *job) purgeTiered(ctx context.Context, c custody, rule purgeRule) error {
	if err := tier.Unstage(ctx, j.pool, c.Tables); err != nil { // A crash may have left copies.
		return err
	}
	if c.rowByRow(rule) {
		rule.where = "false" // That leaves the clean-up of replaced files.
	}
	return j.eachKeeper(c, "purge the files of", func(k tier.Keeper) error { return k.Purge(ctx, model.Condition{SQL: rule.where}) })
}

// rowByRow reports whether a child's time depends on the very row that it belongs to: it has no age of
// its own, and a shared one goes only with the parent that it left with.
func (c custody) rowByRow(rule purgeRule) bool { return len(c.Links) > 0 && (rule.byAge || c.shared) }

// untierDue brings back to PostgreSQL the families that a purge is to take, since only there can it tell whose a child is.
func (j *job) untierDue(ctx context.Context, c custody, rule purgeRule) error {
	k := j.keeper(c.Tables[0])
	k.Permit = c.permit
	_, err := j.recall(ctx, tier.Recall{Family: c.Family, Keeper: k}, model.Condition{SQL: rule.where})
	return err
}

// recall runs r if the family has tiered rows, and reports whether it has.
func (j *job) recall(ctx context.Context, r tier.Recall, where model.Condition) (tiered bool, err error) {
	if tiered, err = tier.Any(ctx, j.pool, r.Family.Tables); !tiered {
		return false, err
	}
	if r.Conn, err = pgx.ConnectConfig(ctx, j.pool.Config().ConnConfig); err != nil {
		return true, err
	}
	defer pg.Close(r.Conn)
	return true, r.Run(ctx, where)
}

// runRestore restores from both tiers. One that leaves the archive as it is works on copies of the tiered rows.
func (j *job) runRestore(ctx context.Context, restore *retention.Restore) ([]int64, error) {
	request, tables := restore.Request, restore.Family.Tables
	r := tier.Recall{Family: restore.Family, Keeper: j.keeper(tables[0]), Copy: restore.DryRun || request.Into != ""}
	tiered, err := j.recall(ctx, r, model.Condition{SQL: request.Where, Args: request.Args})
	if tiered && r.Copy {
		restore.Family.Cold = tier.Staged
		defer func() { _ = tier.Unstage(context.WithoutCancel(ctx), j.pool, tables) }() // Failing that, the next restore or purge does.
	}
	if err != nil {
		return nil, fmt.Errorf("nothing was restored: %w", err)
	}
	return restore.Run(ctx)
}

func (j *job) verifyTiered(ctx context.Context, t archive.Table) error {
	report, err := j.keeper(t).Verify(ctx)
	j.differs(report.Lost, report.Notes...)
	return err
}

func (v *view) previewTier(ctx context.Context, policy model.Policy, t archive.Table, e *model.Execution) error {
	cutoff, err := tierCutoff(ctx, v.pool, v.spec, policy)
	if err == nil {
		e.Cutoff = &cutoff
		e.Rows, err = tier.Due(ctx, v.pool, t, cutoff)
	}
	return err
}

func (v *view) previewTieredPurge(ctx context.Context, t archive.Table, rule purgeRule) (int64, error) {
	return tier.Match{Files: tier.Files{DB: v.pool, Store: v.spec.ObjectStore}, Table: t, Where: model.Condition{SQL: rule.where}}.Count(ctx)
}

func (v *view) tieredSizes(ctx context.Context, tables map[int32]*model.TableStatus) error {
	sizes, err := tier.Sizes(ctx, v.pool, v.spec.Source.Name)
	for id, row := range tables {
		row.TieredRows, row.TieredBytes = sizes[id].Rows, sizes[id].Bytes
	}
	return err
}

// checkTiering tries the store once, and lays what it finds to the policies that tier, so that no other is refused.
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
