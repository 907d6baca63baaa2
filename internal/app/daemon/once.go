package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/raftstore"
)

// JobChooser lists the executions to run, each with its Source.
type JobChooser func([]model.Spec) ([]model.Execution, error)

// jobsOf picks a source's jobs. It reports false for a source that has jobs of which none was chosen, and which is then left alone.
func jobsOf(spec model.Spec, jobs []model.Execution) (own []model.Execution, wanted bool) {
	own = slices.DeleteFunc(slices.Clone(jobs), func(e model.Execution) bool { return e.Source != spec.Source.Name })
	return own, len(own) > 0 || len(spec.Policies) == 0
}

// Once mirrors and catches up the sources, and runs the chosen jobs. One that fails does not stop the others.
func (e Env) Once(ctx context.Context, choose JobChooser) (done []model.Execution, err error) {
	if e.Config.Cluster != nil {
		return nil, Refuse("a node of a cluster cannot run `once`: start it with `pgstow run`, and start executions with POST /api/v1/executions")
	}
	err = e.withOwnStore(ctx, func(store *raftstore.Store, unreachable map[string]error) error {
		specs, err := registry.Specs(store.Local())
		if err != nil {
			return err
		}
		jobs, err := choose(specs)
		if err != nil {
			return err
		}
		done = overSources(specs, unreachable, &err, func(spec model.Spec) ([]model.Execution, error) {
			own, chosen := jobsOf(spec, jobs)
			if !chosen {
				return nil, nil
			}
			if wanted, err := needsWorker(ctx, store.Local(), spec); !wanted {
				return nil, err
			}
			return e.work(ctx, store, spec, own)
		})
		return err
	})
	return done, err
}

// DryRun counts what Once would do, and changes neither the store nor any database.
func (e Env) DryRun(ctx context.Context, choose JobChooser) ([]model.Execution, error) {
	view, err := e.Inspect(ctx)
	if err != nil {
		return nil, err
	}
	if view.Running {
		return nil, Refuse("pgstow is already running on %s: use `pgstow check`, which counts what is due too", e.Config.DataDir)
	}
	unreachable, err := e.preflight(ctx, view.State, view.Specs)
	if err != nil {
		return nil, err
	}
	jobs, err := choose(view.Specs)
	if err != nil {
		return nil, err
	}
	done := overSources(view.Specs, unreachable, &err, func(spec model.Spec) ([]model.Execution, error) {
		own, chosen := jobsOf(spec, jobs)
		if !chosen {
			return nil, nil
		}
		return worker.DryRun(ctx, spec, own)
	})
	return done, err
}

// overSources runs one source after another, so that memory stays that of one, and adds to failures.
func overSources(specs []model.Spec, unreachable map[string]error, failures *error, run func(model.Spec) ([]model.Execution, error)) []model.Execution {
	errs := maps.Clone(unreachable)
	done := []model.Execution{}
	for _, spec := range specs {
		if name := spec.Source.Name; errs[name] == nil && *failures == nil {
			var executions []model.Execution
			executions, errs[name] = run(spec)
			done = append(done, executions...)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(errs)) {
		if errs[name] != nil {
			*failures = errors.Join(*failures, fmt.Errorf("source %s: %w", name, errs[name]))
		}
	}
	return done
}

// needsWorker keeps a retired source's slot moving for as long as it exists, and never makes it anew.
func needsWorker(ctx context.Context, state *kv.State, spec model.Spec) (bool, error) {
	if !registry.Retired(state, spec) {
		return true, nil
	}
	return worker.HasSlot(ctx, spec)
}

// withOwnStore opens the store of a cluster of one, applies the file to it, and keeps it open while use runs.
func (e Env) withOwnStore(ctx context.Context, use func(store *raftstore.Store, unreachable map[string]error) error) (err error) {
	store, err := e.open(nil)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, store.Close()) }()
	defer e.serveSocket(store, false)()
	unreachable, err := e.applyConfig(ctx, store)
	if err != nil {
		return err
	}
	return use(store, unreachable)
}

// work takes a source under a new epoch, and runs jobs on it.
func (e Env) work(ctx context.Context, store *raftstore.Store, spec model.Spec, jobs []model.Execution) ([]model.Execution, error) {
	t := lease{store: store, source: spec.Source.Name, unapplied: func() error { return nil }}
	err := store.Update(ctx, func(tx *kv.Tx) error {
		t.owner = registry.Assign(tx, t.source, store.ID())
		return nil
	})
	if err != nil {
		return nil, err
	}
	return worker.New(e.workerOptions(spec, t, store.ClusterID(), t.owner.Epoch)).Once(ctx, jobs)
}
