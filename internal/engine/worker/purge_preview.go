package worker

import (
	"context"
	"errors"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/custody"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/lineage"
	"github.com/pgstow/pgstow/retention"
)

// cutoff is that of the rows which no override applies to, or else the latest of any.
func (p *purgePlan) cutoff() *time.Time {
	if own := p.rules[0].cutoffs[0]; own != nil {
		return new(own.UTC())
	}
	return &p.rules[0].latest
}

// countPurge counts what a policy's purge would take now.
func (v *view) countPurge(ctx context.Context, policy model.Policy, root archive.Table, e *model.Execution) error {
	plan, err := planPurge(ctx, v.pool, custody.New(v.spec, v.tables), root, policy, v.zone)
	if err != nil {
		return err
	}
	defer plan.close()
	if err := plan.choose(ctx, false); err != nil {
		return err
	}
	e.Cutoff, e.Notes = plan.cutoff(), append(e.Notes, plan.notes...)
	for i, t := range plan.family.Tables {
		rows, err := plan.count(ctx, t)
		switch {
		case err != nil:
			return err
		case i == 0:
			e.Rows = rows
		case rows > 0 && e.Children == nil:
			e.Children = map[string]int64{t.Name.String(): rows}
		case rows > 0:
			e.Children[t.Name.String()] = rows
		}
	}
	e.Overrides, err = plan.countByOverride(ctx)
	return err
}

// checkHistory finds the SQL in policies that the archive must judge, and cannot. What else may be wrong with
// them, or with either database, is the preflight's to report.
func checkHistory(ctx context.Context, spec model.Spec) (findings model.Findings) {
	var judged []model.Policy
	for _, p := range spec.Policies {
		if p.Purges() && (len(p.PurgeOverrides()) > 0 || p.PurgeFrom == model.PurgeFromAge && p.AgeExpression != "") || len(p.References) > 0 {
			judged = append(judged, p)
		}
	}
	if len(judged) == 0 {
		return nil
	}
	v, err := openView(ctx, spec)
	defer v.close()
	if err != nil {
		return nil
	}
	survey, err := v.survey(ctx, judged...)
	if err != nil {
		return nil
	}
	for _, f := range survey.Families {
		if f.Problem != nil {
			continue
		}
		if problem, unfit := errors.AsType[*catalog.Problem](v.checkJudged(ctx, f)); unfit {
			findings = append(findings, model.Finding{Severity: model.Error, Code: problem.Code, Source: spec.Source.Name,
				Table: f.Policy.Name().String(), Message: problem.Message, Fix: problem.Fix})
		}
	}
	return findings
}

func (v *view) checkJudged(ctx context.Context, f *catalog.Family) error {
	for _, ref := range f.Follow {
		if ref.Where == "" {
			continue
		}
		child := f.Member(ref.Child)
		if reason := lineage.Refusal(lineage.CompileCondition(ctx, v.pool, child.Name, child.Shape, ref.Where)); reason != "" {
			return catalog.Refuse("references", "use only the columns of "+child.Name.String()+" and PostgreSQL's built-in functions and types in it",
				"references: a restore, a purge and a hold judge the where of the link from %s in the archive, which cannot: %s", child.Name, reason)
		}
	}
	if !f.Policy.Purges() {
		return nil
	}
	root := retention.Unmirrored(v.source, f, v.tables).Root()
	if _, err := newPurgeRule(ctx, v.pool, f.Policy, root, v.zone); err != nil {
		if problem, unfit := errors.AsType[*catalog.Problem](err); unfit && problem.Code != "age_column" {
			return problem
		}
	}
	return nil
}
