package daemon

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/internal/app/cli"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/raftstore"
)

// plan is what the store would hold if the file were applied to it.
func (e Env) plan(state *kv.State, node string) ([]model.Spec, error) {
	tx := state.Begin()
	_, applyErr := registry.ConfigSync{File: e.Config, Node: node}.Apply(tx)
	specs, err := registry.Specs(tx)
	if err = cmp.Or(applyErr, err); err != nil {
		return nil, RefusalError{err}
	}
	return specs, nil
}

// applyConfig runs the preflight of what the file would change, and only then changes the store. It returns
// the sources that did not answer, with why; their changes are left for a later attempt.
func (e Env) applyConfig(ctx context.Context, store *raftstore.Store) (unreachable map[string]error, err error) {
	state, err := store.Read(ctx)
	if err != nil {
		return nil, err
	}
	specs, err := e.plan(state, store.ID())
	if err != nil {
		return nil, err
	}
	if unreachable, err = e.preflight(ctx, state, specs); err != nil {
		return nil, err
	}
	sync := registry.ConfigSync{File: e.Config, Node: store.ID()}
	for source := range unreachable {
		sync.Unchecked = append(sync.Unchecked, source)
	}
	var notes []string
	err = store.Update(ctx, func(tx *kv.Tx) (err error) {
		notes, err = sync.Apply(tx)
		return err
	})
	for _, note := range notes {
		e.Log.Warn(note)
	}
	return unreachable, err
}

// preflight refuses if a new or changed source or policy has an error, and logs their warnings.
func (e Env) preflight(ctx context.Context, before *kv.State, specs []model.Spec) (unreachable map[string]error, err error) {
	found := each(specs, func(spec model.Spec) model.Findings {
		old, _ := registry.Spec(before, spec.Source.Name) // A new source has none.
		return checkChanges(ctx, old, spec)
	})
	var refusals model.Findings
	unreachable = map[string]error{}
	for _, f := range slices.Concat(found...) {
		switch {
		case f.Code == model.CodeUnreachable:
			unreachable[f.Source] = errors.Join(unreachable[f.Source], errors.New(f.Message+"; "+f.Fix))
		case f.Severity == model.Error:
			refusals = append(refusals, f)
		default:
			e.Log.Warn(f.Message, "source", f.Source, "table", f.Table, "fix", f.Fix)
		}
	}
	if ctx.Err() == nil && len(refusals) > 0 {
		var text strings.Builder
		cli.Findings(&text, refusals)
		return nil, Refuse("the preflight failed, and nothing was changed:\n%s", strings.TrimSpace(text.String()))
	}
	return unreachable, ctx.Err()
}

// checkChanges leaves out the policies that were accepted before: one that has broken since fails alone.
// Pausing and holding need no check, so that they work when a table or a database is gone.
func checkChanges(ctx context.Context, old, spec model.Spec) model.Findings {
	var changed []string
	for _, p := range spec.Policies {
		was, existed := old.Policy(p.Name())
		if was.Paused, was.Hold = p.Paused, p.Hold; !existed || !reflect.DeepEqual(was, p) {
			changed = append(changed, p.Name().String())
		}
	}
	if len(changed) == 0 && sameDatabases(old, spec) {
		return nil
	}
	return slices.DeleteFunc(worker.Check(ctx, spec), func(f model.Finding) bool {
		return f.Table != "" && !slices.Contains(changed, f.Table)
	})
}

func sameDatabases(a, b model.Spec) bool {
	return a.Source.URL == b.Source.URL && a.Source.Archive == b.Source.Archive && reflect.DeepEqual(a.ObjectStore, b.ObjectStore)
}

// each visits several sources at a time, so that a few that do not answer delay the rest little.
func each[T any](specs []model.Spec, visit func(model.Spec) T) []T {
	results := make([]T, len(specs))
	var group errgroup.Group
	group.SetLimit(8)
	for i, spec := range specs {
		group.Go(func() error {
			results[i] = visit(spec)
			return nil
		})
	}
	_ = group.Wait() // No visit fails.
	return results
}
