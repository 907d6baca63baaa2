package worker

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/mirror"
)

// Once mirrors, catches up, runs jobs, and stops. A job needs Table, Kind and Request. Removals that
// stand together in the list run side by side, children first; other jobs run in their order, and last the reclaims that policies ask for.
func (w *Worker) Once(ctx context.Context, jobs []model.Execution) (done []model.Execution, err error) {
	results := make([]model.Execution, len(jobs))
	var reclaims []model.Execution
	for range 3 {
		err = w.serve(ctx, func(ctx context.Context, s *session) error {
			behind := s.mirror.CatchUp(ctx)
			if err := s.resumeErasures(ctx); err != nil {
				return err
			}
			if err := s.runJobs(ctx, jobs, results); err != nil {
				return err
			}
			s.newHistoryWatch().review(ctx)
			s.followLink(ctx, nil)
			s.cleanUpReclaims(ctx)
			var following []model.Execution
			for _, e := range results {
				following = append(following, s.reclaimsAfter(ctx, e)...)
			}
			reclaims = make([]model.Execution, len(following))
			return cmp.Or(s.runJobs(ctx, following, reclaims), behind)
		})
		if !errors.Is(err, mirror.ErrStartOver) {
			break
		}
	}
	return slices.DeleteFunc(slices.Concat(results, reclaims), func(e model.Execution) bool { return e.ID == 0 }), err
}

// runJobs runs the jobs that have no result yet.
func (s *session) runJobs(ctx context.Context, jobs, results []model.Execution) error {
	for len(jobs) > 0 {
		n := slices.IndexFunc(jobs, func(e model.Execution) bool { return e.Kind != model.KindArchive })
		if n < 0 {
			n = len(jobs)
		}
		var err error
		if n = max(n, 1); n == 1 {
			err = s.runOnce(ctx, jobs[0], &results[0])
		} else {
			err = s.runRemovals(ctx, jobs[:n], results[:n])
		}
		if err != nil {
			return err
		}
		jobs, results = jobs[n:], results[n:]
	}
	return nil
}

func (s *session) runRemovals(ctx context.Context, jobs, results []model.Execution) error {
	places, err := s.lineUp(ctx, newRemovalLine(), jobs)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	for i, job := range jobs {
		group.Go(func() error { return places[i].run(ctx, func() error { return s.runOnce(ctx, job, &results[i]) }) })
	}
	return group.Wait()
}

func (s *session) runOnce(ctx context.Context, job model.Execution, result *model.Execution) error {
	if result.ID != 0 || ctx.Err() != nil {
		return context.Cause(ctx)
	}
	e, err := s.runNow(ctx, job)
	if err != nil {
		return err
	}
	*result = e
	return nil
}

// Jobs lists what `once` runs: removal for each policy, then purges, then tiering.
func Jobs(spec model.Spec) []model.Execution {
	var jobs []model.Execution
	for _, kind := range []model.Kind{model.KindArchive, model.KindPurge, model.KindTier} {
		for _, p := range spec.Policies {
			if kind == model.KindArchive || kind == model.KindPurge && p.Purges() || kind == model.KindTier && p.TierAfter != "" {
				jobs = append(jobs, model.Execution{Source: spec.Source.Name, Table: p.Name().String(), Kind: kind})
			}
		}
	}
	return jobs
}
