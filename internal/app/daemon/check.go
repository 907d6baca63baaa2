package daemon

import (
	"context"
	"slices"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
)

// Checked is the result of `pgstow check`.
type Checked struct {
	Findings model.Findings `json:"findings"`
	// Executions are dry runs of the removals that passed.
	Executions []model.Execution `json:"executions"`
}

// Check runs the whole preflight on the store as the file would leave it.
func (e Env) Check(ctx context.Context, count bool) (Checked, error) {
	view, err := e.Inspect(ctx)
	all := Checked{model.Findings{}, []model.Execution{}}
	for _, one := range each(view.Specs, func(spec model.Spec) Checked { return e.checkSource(ctx, spec, count) }) {
		all.Findings = append(all.Findings, one.Findings...)
		all.Executions = append(all.Executions, one.Executions...)
	}
	return all, err
}

func (e Env) checkSource(ctx context.Context, spec model.Spec, count bool) (result Checked) {
	result.Findings = worker.Check(ctx, spec)
	jobs := slices.DeleteFunc(worker.Jobs(spec), func(job model.Execution) bool {
		return job.Kind != model.KindArchive || slices.ContainsFunc(result.Findings, func(f model.Finding) bool {
			return f.Severity == model.Error && (f.Table == "" || f.Table == job.Table)
		})
	})
	for i, f := range result.Findings {
		if e.dormant(spec, f.Table) {
			result.Findings[i].Severity = model.Warning
		}
	}
	if count && len(jobs) > 0 {
		var err error
		if result.Executions, err = worker.DryRun(ctx, spec, jobs); err != nil {
			e.Log.Warn("the rows that are due could not be counted", "source", spec.Source.Name, "error", err)
		}
	}
	return result
}

// dormant reports whether a table's policy is paused and not in the file, as after the table was dropped.
func (e Env) dormant(spec model.Spec, table string) bool {
	for _, source := range e.Config.Sources {
		for _, p := range source.Policies {
			if source.Name == spec.Source.Name && p.Name().String() == table {
				return false
			}
		}
	}
	return slices.ContainsFunc(spec.Policies, func(p model.Policy) bool { return p.Paused && p.Table == table })
}

// Status reads each source's state, and when a daemon will next run each policy.
func Status(ctx context.Context, specs []model.Spec) []model.SourceStatus {
	return each(specs, func(spec model.Spec) model.SourceStatus {
		status := worker.Status(ctx, spec)
		for i, table := range status.Tables {
			name, _ := model.ParseTableName(table.Table) // It was spelled to be read back.
			if p, ok := spec.Policy(name); ok && !p.Stopped() {
				status.Tables[i].NextExecution = nextRun(p)
			}
		}
		return status
	})
}

func nextRun(p model.Policy) (first *time.Time) {
	for _, job := range p.Jobs() {
		if at := job.Next(time.Now()); first == nil || at.Before(*first) {
			first = &at
		}
	}
	return first
}
