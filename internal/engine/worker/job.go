package worker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/engine/executions"
)

const reportInterval = 300 * time.Millisecond

var errCancelled = errors.New("cancelled")

// heldError says why an execution may not delete. It is no failure.
type heldError string

func (h heldError) Error() string { return string(h) }

// job is a running execution.
type job struct {
	*session
	table model.TableName
	mu    sync.Mutex
	e     model.Execution
}

func (j *job) change(edit func(*model.Execution)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	edit(&j.e)
}

func (j *job) snapshot() (e model.Execution) {
	j.change(func(now *model.Execution) {
		e = *now
		e.Children, e.Notes = maps.Clone(now.Children), slices.Clone(now.Notes)
	})
	return e
}

// count adds rows of the job's own table, or of a child.
func (j *job) count(own bool, table model.TableName, rows int64) {
	j.change(func(e *model.Execution) {
		if own {
			e.Rows += rows
		} else if rows > 0 {
			if e.Children == nil {
				e.Children = map[string]int64{}
			}
			e.Children[table.String()] += rows
		}
	})
}

func (j *job) note(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	j.change(func(e *model.Execution) {
		if !slices.Contains(e.Notes, text) {
			e.Notes = append(e.Notes, text)
			j.options.Log.With("execution", e.ID).Warn(text, "table", e.Table)
		}
	})
}

// run runs a queued execution to its end. It fails only if that cannot be recorded.
func (s *session) run(ctx context.Context, id int64) (model.Execution, error) {
	e, err := executions.Start(ctx, s.pool, id)
	if err != nil {
		return e, err
	}
	j := &job{session: s, e: e}
	jobCtx, cancel := context.WithCancelCause(ctx)
	reported := make(chan struct{})
	go func() {
		defer close(reported)
		for retry.Sleep(jobCtx, reportInterval) == nil {
			// A report that fails is made good by the next.
			if stop, _ := executions.Report(ctx, s.pool, new(j.snapshot())); stop {
				cancel(errCancelled)
			}
		}
	}()
	if err = j.do(jobCtx); err != nil && jobCtx.Err() != nil {
		err = context.Cause(jobCtx)
	}
	cancel(nil)
	<-reported
	if e.Kind == model.KindErase && !e.DryRun && err != nil && ctx.Err() != nil {
		return j.snapshot(), context.Cause(ctx) // It stays running, so the next worker resumes it.
	}
	return s.finish(ctx, j.snapshot(), err)
}

func (j *job) do(ctx context.Context) (err error) {
	if j.table, err = model.ParseTableName(j.e.Table); err != nil {
		return err
	}
	if slices.Contains([]model.Kind{model.KindPurge, model.KindTier, model.KindRestore, model.KindErase, model.KindVerify}, j.e.Kind) {
		j.history.Lock()
		defer j.history.Unlock()
	}
	switch kind := j.e.Kind; {
	case kind == model.KindErase:
		return j.erase(ctx)
	case kind == model.KindVerify:
		return j.verify(ctx)
	case kind == model.KindRestore:
		return j.restore(ctx)
	case kind == model.KindReclaim:
		return j.reclaim(ctx)
	case j.e.DryRun:
		done, err := DryRun(ctx, *j.spec.Load(), []model.Execution{j.snapshot()})
		if err == nil {
			j.change(func(e *model.Execution) {
				e.Rows, e.Blocked, e.Cutoff, e.Detail = done[0].Rows, done[0].Blocked, done[0].Cutoff, done[0].Detail
			})
			err = outcomeOf(done[0])
		}
		return err
	case kind == model.KindArchive:
		return j.remove(ctx)
	case kind == model.KindPurge:
		return j.purge(ctx)
	case kind == model.KindTier:
		return j.tier(ctx)
	}
	return fmt.Errorf("this pgstow does not know executions of kind %q", j.e.Kind)
}

func outcomeOf(e model.Execution) error {
	switch e.Status {
	case model.Held:
		return heldError(e.Error)
	case model.Failed:
		return errors.New(e.Error)
	default:
		return nil
	}
}

// conclude gives an execution the status that an error calls for.
func conclude(e *model.Execution, err error) {
	_, held := errors.AsType[heldError](err)
	switch e.Total = 0; {
	case err == nil:
		e.Status = model.Succeeded
	case held:
		e.Status, e.Error = model.Held, err.Error()
	case errors.Is(err, errCancelled):
		e.Status = model.Cancelled
	case errors.Is(err, context.Canceled):
		e.Status, e.Error = model.Cancelled, "pgstow stopped before this execution ended"
	default:
		e.Status, e.Error = model.Failed, err.Error()
	}
}

func (s *session) finish(ctx context.Context, e model.Execution, err error) (model.Execution, error) {
	conclude(&e, err)
	log := s.options.Log.With("execution", e.ID, "table", e.Table, "kind", e.Kind, "status", e.Status, "rows", e.Rows, "blocked", e.Blocked, "repaired", e.Repaired)
	switch {
	case e.Status == model.Failed:
		log.Error("execution failed", "error", e.Error)
		s.raise(model.AlertExecutionFailed, model.Error, e.Table, fmt.Sprintf("execution %d (%s) failed: %s", e.ID, e.Kind, e.Error))
	case e.Status == model.Succeeded && e.Kind == model.KindArchive:
		s.resolve(model.AlertExecutionFailed, e.Table)
		fallthrough
	default:
		log.Info("execution ended", "reason", e.Error)
	}
	if e.Repaired > 0 || e.Differences > 0 {
		s.raise(model.AlertRepair, model.Warning, e.Table, fmt.Sprintf(
			"execution %d found %d rows wrong or missing in the archive and repaired %d: find what else writes to it, then run pgstow verify",
			e.ID, e.Repaired+e.Differences, e.Repaired))
	} else if e.Kind == model.KindVerify && e.Status == model.Succeeded {
		s.resolve(model.AlertRepair, e.Table)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
	defer cancel()
	_, err = executions.Report(ctx, s.pool, &e)
	s.options.Finished(e)
	return e, err
}

// confirm proves that the job's policy is current, and that it lets rows be deleted.
func (j *job) confirm(ctx context.Context) (model.Spec, model.Policy, error) {
	spec, err := j.options.Control.Confirm(ctx)
	if ctx.Err() != nil {
		return spec, model.Policy{}, context.Cause(ctx)
	} else if err != nil {
		return spec, model.Policy{}, heldError("this node cannot confirm that the policy is current: " + err.Error())
	}
	policy, err := activePolicy(spec, j.table)
	return spec, policy, err
}

// confirmSpec proves that a spec is current, for work that needs no policy.
func (s *session) confirmSpec(ctx context.Context) (model.Spec, error) {
	spec, err := s.options.Control.Confirm(ctx)
	if ctx.Err() != nil {
		return spec, context.Cause(ctx)
	}
	if err != nil {
		return spec, heldError("this node cannot confirm which legal holds are in force: " + err.Error())
	}
	return spec, nil
}

func activePolicy(spec model.Spec, table model.TableName) (model.Policy, error) {
	switch policy, found := spec.Policy(table); {
	case !found:
		return policy, heldError(table.String() + " has no policy")
	case policy.Hold:
		return policy, heldError("the policy is under a legal hold")
	case policy.Paused:
		return policy, heldError("the policy is paused")
	default:
		return policy, nil
	}
}

// accepted fails while a restored source or archive awaits an admin.
func (s *session) accepted(ctx context.Context) error {
	checkpoint, err := archive.ReadCheckpoint(ctx, s.pool, s.name())
	if err == nil && checkpoint.RemovalHeld != "" {
		return heldError(checkpoint.RemovalHeld)
	}
	return err
}

// findTable picks the archive's table that a name means: the one that has it, or that had it when a policy named it.
func findTable(tables []archive.Table, name model.TableName) (archive.Table, bool) {
	i := slices.IndexFunc(tables, func(t archive.Table) bool { return t.Name == name })
	if i < 0 {
		i = slices.IndexFunc(tables, func(t archive.Table) bool { return t.PolicyName == name.String() })
	}
	if i < 0 {
		return archive.Table{}, false
	}
	return tables[i], true
}

// family reads the job's table from the archive, with those of its children that include accepts.
func (j *job) family(ctx context.Context, include func(archive.Table) bool) (archive.Family, error) {
	tables, err := archive.Tables(ctx, j.pool, j.name())
	if err != nil {
		return archive.Family{}, err
	}
	root, found := findTable(tables, j.table)
	if !found {
		return archive.Family{}, fmt.Errorf("the archive has no table %s of source %s", j.table, j.name())
	}
	return archive.FamilyOf(root, tables, include), nil
}

func everyChild(archive.Table) bool { return true }
