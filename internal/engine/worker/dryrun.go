package worker

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/custody"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/retention"
)

// DryRun counts what jobs of kind archive, purge and tier would do. It changes and records nothing.
func DryRun(ctx context.Context, spec model.Spec, jobs []model.Execution) ([]model.Execution, error) {
	v, err := openView(ctx, spec)
	defer v.close()
	if err != nil {
		return nil, err
	}
	done := make([]model.Execution, len(jobs))
	for i, e := range jobs {
		e.Source, e.DryRun, e.StartedAt = spec.Source.Name, true, new(time.Now().UTC())
		conclude(&e, v.preview(ctx, &e))
		e.FinishedAt = new(time.Now().UTC())
		done[i] = e
	}
	return done, ctx.Err()
}

func (v *view) preview(ctx context.Context, e *model.Execution) error {
	name, err := model.ParseTableName(e.Table)
	if err != nil {
		return err
	}
	policy, err := activePolicy(v.spec, name)
	if err != nil {
		return err
	} else if v.checkpoint.RemovalHeld != "" {
		return heldError(v.checkpoint.RemovalHeld)
	}
	t, mirrored := findTable(v.tables, name)
	if hold := custody.New(v.spec, v.tables).OwnHold(t); mirrored && hold != "" {
		return heldError(fmt.Sprintf("%s is under %s", t.Name, hold))
	}
	switch {
	case e.Kind == model.KindArchive:
		return v.previewRemoval(ctx, policy, e)
	case e.Kind != model.KindPurge && e.Kind != model.KindTier:
		return fmt.Errorf("an execution of kind %s has no dry run", e.Kind)
	case !mirrored:
		return nil
	case e.Kind == model.KindTier:
		return v.previewTier(ctx, policy, t, e)
	default:
		return v.countPurge(ctx, policy, t, e)
	}
}

// removal plans a family's removal as far as that can be done without a mirror.
func (v *view) removal(ctx context.Context, f *catalog.Family) (*retention.Removal, error) {
	r := &retention.Removal{Plan: retention.Unmirrored(v.source, f, v.tables), Log: slog.New(slog.DiscardHandler)}
	now, err := retention.Ago(ctx, v.source.Pool, "")
	if err != nil {
		return nil, err
	}
	r.Cutoff, err = r.CutoffAt(ctx, v.zone, now)
	return r, err
}

func (v *view) previewRemoval(ctx context.Context, policy model.Policy, e *model.Execution) error {
	survey, err := v.survey(ctx, policy)
	if err != nil {
		return err
	}
	f := survey.Families[0]
	if problem := f.Unfit(); problem != nil {
		return problem
	} else if !policy.Removes() {
		return nil
	}
	r, err := v.removal(ctx, f)
	if err != nil {
		return err
	}
	if problems, err := r.Refusals(ctx); err != nil {
		return err
	} else if len(problems) > 0 {
		return problems[0]
	}
	kept, err := v.keptRows(ctx, r)
	if err != nil {
		return err
	}
	p, err := r.Preview(ctx, kept)
	e.Rows, e.Blocked, e.Cutoff = p.Rows, p.Blocked, &r.Cutoff.Time
	e.Children, e.Overrides, e.Unlinked, e.Family, e.Notes = p.Children, p.Overrides, p.Unlinked, p.Family, p.Notes
	if p.Partial {
		e.Notes = append(e.Notes, fmt.Sprintf("children and blocked rows are counted for the first %d due rows", retention.PassRows))
	}
	return err
}

// keptRows tells a preview which rows a restore protects. It is nil if there are none.
func (v *view) keptRows(ctx context.Context, r *retention.Removal) (func(uint32, []rowset.ID) (map[rowset.ID]bool, error), error) {
	for _, t := range r.Tables {
		if t.ID == 0 {
			continue
		}
		has, err := archive.HasKept(ctx, v.pool, t)
		if err != nil {
			return nil, fmt.Errorf("look for restored rows of %s: %w", t.Name, err)
		}
		if has {
			return func(oid uint32, ids []rowset.ID) (map[rowset.ID]bool, error) {
				return archive.Kept(ctx, v.pool, r.Tables[oid], ids)
			}, nil
		}
	}
	return nil, nil
}
