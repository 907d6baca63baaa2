package worker

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/custody"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/lineage"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/internal/tier"
)

// governed is a job's policy, and the history that it decides about.
type governed struct {
	custody.Map
	policy model.Policy
	family archive.Family
}

// govern confirms the job's policy, and lays it over the archive's tables.
func (j *job) govern(ctx context.Context) (g governed, err error) {
	var spec model.Spec
	if spec, g.policy, err = j.confirm(ctx); err != nil {
		return g, err
	}
	if err := j.accepted(ctx); err != nil {
		return g, err
	}
	var root archive.Table
	if g.Map, root, err = j.custody(ctx, spec); err != nil {
		return g, err
	}
	g.family = g.Family(root, g.policy)
	return g, nil
}

// custody lays a spec over the archive's tables, and finds the job's among them.
func (j *job) custody(ctx context.Context, spec model.Spec) (custody.Map, archive.Table, error) {
	tables, err := archive.Tables(ctx, j.pool, j.name())
	if err != nil {
		return custody.Map{}, archive.Table{}, err
	}
	root, found := findTable(tables, j.table)
	if !found {
		return custody.Map{}, root, fmt.Errorf("the archive has no table %s of source %s", j.table, j.name())
	}
	return custody.New(spec, tables), root, nil
}

// confirmAgain is the check before each transaction that takes rows from the family's cold tables or files.
func (j *job) confirmAgain(ctx context.Context, g governed) (model.Spec, error) {
	spec, policy, err := j.confirm(ctx)
	if err != nil {
		return spec, err
	}
	now := custody.New(spec, g.Tables)
	if !reflect.DeepEqual(policy, g.policy) || slices.ContainsFunc(g.family.Tables[1:], now.Independent) {
		return spec, heldError("the policy was edited; the next execution goes on under the new one")
	}
	for _, t := range g.family.Tables {
		if hold := now.WholeHold(t); hold != "" {
			return spec, heldError(fmt.Sprintf("%s is under %s", t.Name, hold))
		}
	}
	return spec, nil
}

func (j *job) purge(ctx context.Context) error {
	g, err := j.govern(ctx)
	if err != nil {
		return err
	}
	root := g.family.Tables[0]
	plan, err := planPurge(ctx, j.pool, g.Map, root, g.policy, j.zone)
	if err != nil {
		return err
	}
	defer plan.close()
	if err := plan.choose(ctx, true); err != nil {
		return j.alertIfBroken(err)
	}
	overrides, err := plan.countByOverride(ctx)
	if err != nil {
		return err
	}
	j.change(func(e *model.Execution) { e.Cutoff = plan.cutoff() })
	for _, note := range plan.notes {
		j.note("%s", note)
	}
	task := j.options.Progress.Start("purge "+j.table.String(), 0)
	defer task.Done()
	d := deleter{session: j.session, selection: plan.selection}
	d.permit = func(ctx context.Context) error {
		spec, err := j.confirmAgain(ctx, g)
		if err != nil {
			return err
		}
		return plan.stillPermitted(spec)
	}
	d.done = func(t archive.Table, rows int64) {
		j.count(t.ID == root.ID, t.Name, rows)
		task.Add(rows)
	}
	if err := d.purge(ctx, plan); err != nil {
		return err
	}
	j.change(func(e *model.Execution) { e.Overrides = overrides })
	return j.tidyAfterPurge(ctx, g)
}

func (d deleter) purge(ctx context.Context, plan *purgePlan) error {
	cold := d.cold()
	if cold.Where = plan.where; plan.chosen != nil {
		if err := d.deleteSet(ctx, plan.chosen); err != nil {
			return err
		}
		cold.Where = "false" // That drops the partitions which are now empty.
	} else if len(plan.rules) == 1 && plan.rules[0].plain() {
		cold.Before = plan.rules[0].latest
	}
	for _, t := range slices.Backward(plan.family.Tables) {
		if err := cold.Table(ctx, t); err != nil {
			return err
		}
	}
	if plan.chosen != nil {
		return nil
	}
	for _, t := range slices.Backward(plan.family.Tables) {
		if err := d.purgeFiles(ctx, t, plan.where); err != nil {
			return err
		}
	}
	return nil
}

func (j *job) tidyAfterPurge(ctx context.Context, g governed) error {
	var errs []error
	for _, t := range g.family.Tables {
		_, err := j.dropUnlinked(ctx, t)
		errs = append(errs, err, dropStaged(ctx, j.pool, t))
		if g.policy.TierAfter == "" {
			errs = append(errs, j.keeper(t).Maintain(ctx))
		}
	}
	return errors.Join(append(errs, tier.Retained(ctx, j.pool, g.family.Tables))...)
}

// dropStaged drops the copies of tiered rows that a crash of a release with archive format 4 may have left.
func dropStaged(ctx context.Context, db pg.Querier, t archive.Table) error {
	if _, err := db.Exec(ctx, fmt.Sprintf("DROP TABLE IF EXISTS pgstow_data.staged_%d", t.ID)); err != nil {
		return fmt.Errorf("drop the copied rows of %s: %w", t.Name, err)
	}
	return nil
}

// dropUnlinked deletes, and counts, the pointers that were kept for rows of a table which the archive no longer has.
func (s *session) dropUnlinked(ctx context.Context, t archive.Table) (dropped int64, err error) {
	var some bool
	if err := s.pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pgstow.unlinked WHERE table_id = $1)`, t.ID).Scan(&some); err != nil || !some {
		return 0, err
	}
	key := "ARRAY[" + rowset.Texts("", t.Shape.KeyColumns()) + "]"
	if t.Shape.Keyless() {
		key = "ARRAY[encode(" + rowset.Archive.Digest("", t.Shape.Active()) + ", 'hex')]"
	}
	m := custody.Map{Spec: model.Spec{ObjectStore: s.spec.Load().ObjectStore}, Tables: []archive.Table{t}}
	sel, err := openSelection(ctx, s.pool, m, archive.Family{Tables: m.Tables}, nil, []string{key})
	if err != nil {
		return 0, err
	}
	defer sel.close()
	if err := sel.space.Fetch(ctx, t.ID, fmt.Sprintf("%s IN (SELECT parent_key FROM pgstow.unlinked WHERE table_id = %d)", key, t.ID)); err != nil {
		return 0, err
	}
	err = deleter{session: s, selection: sel}.cold().Writer.Do(ctx, func(tx *archive.Tx) error {
		tag, err := tx.Exec(ctx, fmt.Sprintf(`
			DELETE FROM pgstow.unlinked AS _stow_entry WHERE table_id = %d AND NOT EXISTS (SELECT FROM %s AS r WHERE %s = _stow_entry.parent_key)`,
			t.ID, sel.space.Rows(t.ID, lineage.Everywhere), key))
		dropped = tag.RowsAffected()
		return err
	})
	if err != nil {
		return 0, fmt.Errorf("delete the pointers kept for rows of %s: %w", t.Name, err)
	}
	return dropped, nil
}
