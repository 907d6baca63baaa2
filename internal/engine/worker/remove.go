package worker

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/mirror"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/retention"
)

const (
	// maxRepairRounds is how often rows are copied again and retried before they count as blocked.
	maxRepairRounds = 3
	maxReplans      = 20
)

// remover is an execution of kind archive. It works in passes, each under a fresh lock on the family.
type remover struct {
	*job
	policy model.Policy
	cutoff time.Time
	pace   *retention.Pacer
	task   model.Task
	// limit grows by the rows that a pass left, so that they cannot hide those behind them.
	limit   int64
	repairs int
}

func (j *job) remove(ctx context.Context) (err error) {
	r := &remover{job: j, limit: retention.PassRows}
	defer func() {
		if r.task != nil {
			r.task.Done()
		}
	}()
	for again, replans := true, 0; again && err == nil; {
		if again, err = r.pass(ctx); errors.Is(err, retention.ErrChanged) && replans < maxReplans {
			again, err, replans = true, nil, replans+1
		}
	}
	if r.snapshot().Rows > 0 && ctx.Err() == nil {
		// The execution ends when the view shows its rows as archived.
		err = errors.Join(err, r.mirror.Barrier(ctx))
		r.saveArchivePosition(ctx, 0)
	}
	return err
}

// adopt takes the current policy. The cutoff is set once, unless the policy's age is edited meanwhile.
func (r *remover) adopt(ctx context.Context) error {
	_, policy, err := r.confirm(ctx)
	if err != nil || reflect.DeepEqual(policy, r.policy) {
		return err
	}
	if policy.ArchiveAfter != "" && policy.ArchiveAfter != r.policy.ArchiveAfter {
		if r.cutoff, err = retention.Ago(ctx, r.source.Pool, policy.ArchiveAfter); err != nil {
			return err
		}
		r.change(func(e *model.Execution) { e.Cutoff = new(r.cutoff) })
	}
	r.policy, r.pace = policy, retention.NewPacer(r.source.Pool, policy, r.options.Log)
	return nil
}

func (r *remover) pass(ctx context.Context) (again bool, err error) {
	if err := r.adopt(ctx); err != nil {
		return false, err
	}
	lock, err := r.mirror.Acquire(ctx, r.policy)
	if err != nil {
		return false, err
	}
	defer lock.Release()
	if r.policy.ArchiveAfter == "" {
		return false, nil
	}
	removal, err := r.prepare(ctx, lock)
	if err != nil {
		return false, err
	}
	if r.policy.DropPartitions {
		if dropped, err := r.dropPartitions(ctx, removal, lock); dropped || err != nil {
			return true, err
		}
	}
	var outcome retention.Outcome
	err = pg.RetryLocks(ctx, 30*time.Second, func() (err error) {
		outcome, err = removal.Pass(ctx, r.limit)
		return err
	})
	if r.pace.Unreadable() {
		r.note("a standby's lag cannot be read, so max_replica_lag does not hold: grant pg_read_all_stats to pgstow's role")
	}
	if err != nil {
		return false, err
	}
	return r.review(ctx, removal, lock, outcome)
}

func (r *remover) prepare(ctx context.Context, lock *mirror.FamilyLock) (*retention.Removal, error) {
	root := lock.Family.Root()
	if problem := lock.Family.RemovalProblem(); problem != nil {
		return nil, problem
	}
	if root.Name != r.table {
		r.note("the table is now named %s: change the policy to match", root.Name)
	}
	if len(root.Inheritors) > 0 {
		r.note("rows of the inheriting tables stay: %s", strings.Join(root.Inheritors, ", "))
	}
	cutoff, err := retention.NewCutoff(ctx, r.source.Pool, r.policy, lock.Root().Shape, r.zone, r.cutoff)
	if err != nil {
		return nil, err
	}
	removal := &retention.Removal{Plan: lock.Plan, Cutoff: cutoff, Pace: r.pace, Log: r.options.Log}
	if removal.Gate, err = r.gate(ctx, lock); err != nil {
		return nil, err
	}
	r.pace.Waiting = removal.Gate
	removal.Removed = func(t *catalog.Table, rows int64) {
		if r.count(t.OID == root.OID, t.Name, rows); t.OID == root.OID {
			r.task.Add(rows)
		}
	}
	if r.task == nil {
		total, err := removal.Estimate(ctx)
		if pg.Rejected(err) {
			return nil, fmt.Errorf("the policy's where no longer works: %w", err)
		}
		r.change(func(e *model.Execution) { e.Total = total })
		r.task = r.options.Progress.Start("remove "+r.table.String(), total)
	}
	return removal, errors.Join(r.accepted(ctx), removal.Gate(ctx))
}

// gate builds the check that precedes every deleting transaction.
func (r *remover) gate(ctx context.Context, lock *mirror.FamilyLock) (func(context.Context) error, error) {
	window, err := model.ParseWindow(r.policy.Window)
	if err != nil {
		return nil, err
	}
	var wall time.Time
	if err := r.source.Pool.QueryRow(ctx, `SELECT now() AT TIME ZONE $1`, retention.Zone(r.policy, r.zone)).Scan(&wall); err != nil {
		return nil, err
	}
	read := time.Now()
	return func(ctx context.Context) error {
		r.saveArchivePosition(ctx, 5*time.Second)
		spec, policy, err := r.confirm(ctx)
		switch {
		case err != nil:
			return err
		case !reflect.DeepEqual(policy, r.policy):
			return retention.ErrChanged
		case !window.Contains(wall.Add(time.Since(read))):
			return heldError("it is outside the policy's window, " + policy.Window)
		}
		if obstacle := lock.Obstacle(spec); obstacle != "" {
			return heldError(obstacle)
		}
		return nil
	}, nil
}

// review repairs what a pass found wrong, and decides whether another pass can do more.
func (r *remover) review(ctx context.Context, removal *retention.Removal, lock *mirror.FamilyLock, o retention.Outcome) (again bool, err error) {
	left := o.Listed - o.Removed
	if len(o.Suspects) > 0 && r.repairs < maxRepairRounds {
		r.repairs++
		return true, r.repair(ctx, lock, o)
	} else if len(o.Suspects) > 0 {
		r.note("some rows stay because they keep differing from their mirror")
	}
	if o.Listed == r.limit {
		r.limit, r.repairs = retention.PassRows+left, 0
		return true, nil
	} else if len(lock.Family.Within) > 0 && o.Removed > 0 && left > o.Kept {
		return true, nil // Rows that have gone may have held others back.
	}
	if left > 0 || len(lock.Family.Outside) > 0 {
		remaining, err := removal.Remaining(ctx)
		if err != nil {
			return false, err
		}
		r.change(func(e *model.Execution) { e.Blocked = max(remaining-o.Kept, 0) })
	}
	return false, nil
}

func (r *remover) repair(ctx context.Context, lock *mirror.FamilyLock, o retention.Outcome) error {
	for oid, ids := range o.Suspects {
		rows, err := lock.Repair(ctx, oid, ids)
		if err != nil {
			return err
		}
		r.repaired(lock.Family.Member(oid).Name, rows)
	}
	return nil
}

func (j *job) repaired(table model.TableName, rows int64) {
	if rows > 0 {
		j.options.Log.Warn("repaired rows that were wrong or missing in the mirror", "table", table.String(), "rows", rows)
		j.change(func(e *model.Execution) { e.Repaired += rows })
	}
}

// dropPartitions drops the partitions that are wholly due. It reports whether the plan is now out of date.
func (r *remover) dropPartitions(ctx context.Context, removal *retention.Removal, lock *mirror.FamilyLock) (bool, error) {
	due, obstacle, err := removal.DuePartitions(ctx)
	if obstacle != "" {
		r.note("rows are removed one by one in spite of drop_partitions, because %s", obstacle)
	}
	if err != nil || r.repairs >= maxRepairRounds {
		return false, err
	}
	for _, partition := range due {
		rows, err := removal.DropPartition(ctx, partition, lock.Shed)
		if errors.Is(err, retention.ErrUnverified) {
			r.repairs++
			rows, err = lock.RepairAll(ctx)
			r.repaired(r.table, rows)
			return true, err
		} else if err != nil {
			return false, fmt.Errorf("drop partition %s: %w", partition.Name, err)
		}
		r.options.Log.Info("dropped a partition", "table", r.table.String(), "partition", partition.Name.String(), "rows", rows)
	}
	return len(due) > 0, nil
}
