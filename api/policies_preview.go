package api

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
)

type previewRequest struct {
	Table string `path:"table" maxLength:"800" doc:"In full, for a table that has no policy yet"`
	Body  *policyKeys
}

type previewView struct {
	model.Execution
	Purge    *model.Execution `json:"purge,omitempty" doc:"What a purge would delete, if the policy purges"`
	Tier     *model.Execution `json:"tier,omitempty" doc:"What would move to the object store, if the policy tiers"`
	Findings model.Findings   `json:"findings" doc:"The preflight's warnings"`
}

func previewPolicy(ctx context.Context, c *call, in *previewRequest) (*body[previewView], error) {
	old, err := c.policyOrBlank(in.Table)
	if err != nil {
		return nil, err
	}
	if err := c.mayCount(tableOf(old)); err != nil {
		return nil, err
	}
	next := old.Policy
	if in.Body != nil {
		if next, err = in.Body.over(old.Source, next); err != nil {
			return nil, err
		}
	}
	next = unstopped(next) // A paused policy is previewed in order to learn what resuming it would do.
	spec, warnings, err := checkPolicy(ctx, c, old, next)
	if err != nil {
		return nil, err
	}
	runs, err := worker.DryRun(ctx, spec, dryJobs(old.Source, next))
	if err != nil {
		return nil, err
	}
	view := previewView{Execution: dryJob(old.Source, next, model.KindArchive), Findings: warnings}
	view.Status = model.Succeeded // A policy that only mirrors removes nothing.
	for _, run := range runs {
		switch run = c.viewExecution(run); run.Kind {
		case model.KindPurge:
			view.Purge = &run
		case model.KindTier:
			view.Tier = &run
		default:
			view.Execution = run
		}
	}
	return &body[previewView]{view}, nil
}

func dryJob(source string, p model.Policy, kind model.Kind) model.Execution {
	return model.Execution{Source: source, Table: p.Table, Kind: kind, Request: model.Request{DryRun: true}}
}

func dryJobs(source string, p model.Policy) []model.Execution {
	return each(p.Jobs(), func(job model.Job) model.Execution { return dryJob(source, p, job.Kind) })
}

func (s *Server) schedulerRoutes() {
	route(s, op{id: "scheduler.jobs", method: http.MethodGet, path: "/system/scheduler/jobs", summary: "Every scheduled job, and its next run", need: admin}, listJobs)
	route(s, op{id: "scheduler.test", method: http.MethodPost, path: "/system/scheduler/test", summary: "A dry run of every job", need: admin, repeatable: true, stream: true}, testJobs)
}

type jobView struct {
	Source   string     `json:"source"`
	Table    string     `json:"table"`
	Kind     model.Kind `json:"kind"`
	Schedule string     `json:"schedule"`
	NextRun  *time.Time `json:"next_run" doc:"null while paused or on hold"`
	Paused   bool       `json:"paused"`
	Hold     bool       `json:"hold"`
}

func jobsOf(source string, p model.Policy) []jobView {
	return each(p.Jobs(), func(job model.Job) jobView {
		view := jobView{source, p.Table, job.Kind, job.Schedule, nil, p.Paused, p.Hold}
		if !p.Stopped() {
			view.NextRun = new(job.Next(time.Now()))
		}
		return view
	})
}

func listJobs(_ context.Context, c *call, in *page.Query) (*reply[list[jobView]], error) {
	var jobs []jobView
	for _, p := range c.catalog.policies {
		jobs = append(jobs, jobsOf(p.Source, p.Policy)...)
	}
	return pageOf(jobs, *in, func(j jobView) string { return j.Source + " " + j.Table + " " + string(j.Kind) })
}

// testJobs reports a source that does not answer in its own jobs, and goes on with the others.
func testJobs(ctx context.Context, c *call, _ *nothing) (*body[list[model.Execution]], error) {
	all := []model.Execution{}
	for _, source := range c.catalog.sourcesFor(c.Rights) {
		spec, err := c.catalog.spec(source)
		if err != nil {
			return nil, err
		}
		jobs := slices.Concat(each(spec.Policies, func(p model.Policy) []model.Execution { return dryJobs(source, p) })...)
		if len(jobs) == 0 {
			continue
		}
		runs, err := worker.DryRun(ctx, spec, jobs)
		if err != nil {
			runs = each(jobs, func(job model.Execution) model.Execution {
				job.Status, job.Error = model.Failed, err.Error()
				return job
			})
		}
		all = append(all, runs...)
	}
	return &body[list[model.Execution]]{list[model.Execution]{Items: all}}, ctx.Err()
}
