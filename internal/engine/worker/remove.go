package worker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"strings"
	"sync/atomic"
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
	// lockPatience is how long a removal keeps trying for a table that another session has locked.
	lockPatience = 30 * time.Second
)

// remover is an execution of kind archive. It works in passes, each under a fresh lock on the family.
type remover struct {
	*job
	policy model.Policy
	// now is the source's time from which the execution's cutoffs count back.
	now  time.Time
	pace *retention.Pacer
	task model.Task
	// limit grows by the rows that a pass left, so that they cannot hide those behind them.
	limit   int64
	repairs int
	// checked is set once the policy as it stands has passed Refusals.
	checked bool
	// rowByRow is set once a partition could not be dropped.
	rowByRow bool
	// planned is the removal of the latest pass, for watchBacklog.
	planned atomic.Pointer[retention.Removal]
}

func (j *job) remove(ctx context.Context) error {
	r := &remover{job: j, limit: retention.PassRows}
	stopWatching := r.watchBacklog(ctx)
	err := r.passes(ctx)
	if stopWatching(); r.task != nil {
		r.task.Done()
	}
	if pg.GaveWay(err) {
		err = heldError(fmt.Sprintf("another session has kept %s, or a table of its family, locked; the next execution tries again", r.table))
	}
	r.reportPace(err == nil)
	if r.snapshot().Rows > 0 && ctx.Err() == nil {
		// The execution ends when the view shows its rows as archived.
		err = errors.Join(err, r.mirror.Barrier(ctx))
		r.saveArchivePosition(ctx, 0)
	}
	return err
}

func (r *remover) passes(ctx context.Context) error {
	for again, replans := true, 0; again; {
		err := pg.RetryLocks(ctx, lockPatience, func() (err error) {
			again, err = r.pass(ctx)
			return err
		})
		if errors.Is(err, retention.ErrChanged) && replans < maxReplans {
			again, replans, r.checked = true, replans+1, false
		} else if err != nil {
			return err
		}
	}
	return nil
}

// adopt takes the current policy.
func (r *remover) adopt(ctx context.Context) error {
	_, policy, err := r.confirm(ctx)
	if err != nil || reflect.DeepEqual(policy, r.policy) {
		return err
	}
	if r.now.IsZero() {
		if r.now, err = retention.Ago(ctx, r.source.Pool, ""); err != nil {
			return err
		}
	}
	r.policy, r.pace, r.checked = policy, retention.NewPacer(r.source.Pool, policy, r.options.Log), false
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
	if !r.policy.Removes() {
		return false, nil
	}
	endTurn, err := r.turns().take(ctx)
	if err != nil {
		return false, err
	}
	defer endTurn()
	removal, err := r.prepare(ctx, lock)
	if err != nil {
		return false, err
	}
	if r.policy.DropPartitions && !r.rowByRow {
		if dropped, err := r.dropPartitions(ctx, removal, lock); dropped || err != nil {
			return true, err
		}
	}
	outcome, err := removal.Pass(ctx, r.limit)
	if r.addOutcome(outcome); err != nil {
		return false, err
	}
	return r.review(ctx, removal, lock, outcome)
}

func (r *remover) prepare(ctx context.Context, lock *mirror.FamilyLock) (_ *retention.Removal, err error) {
	root := lock.Family.Root()
	if root.Name != r.table {
		r.note("the table is now named %s: change the policy to match", root.Name)
	}
	if len(root.Inheritors) > 0 {
		r.note("rows of the inheriting tables stay: %s", strings.Join(root.Inheritors, ", "))
	}
	removal := &retention.Removal{Plan: lock.Plan, Pace: r.pace, Log: r.options.Log, Listed: r.expect, Wanted: r.turns().wanted}
	if removal.Cutoff, err = removal.CutoffAt(ctx, r.zone, r.now); err != nil {
		return nil, err
	}
	r.change(func(e *model.Execution) { e.Cutoff = new(removal.Cutoff.Time) })
	if err := r.check(ctx, removal); err != nil {
		return nil, err
	}
	if removal.Gate, err = r.gate(ctx, lock); err != nil {
		return nil, err
	}
	r.pace.Waiting = removal.Gate
	removal.Removed = func(t *catalog.Table, rows int64) {
		if r.count(t.OID == root.OID, t.Name, rows); t.OID == root.OID {
			r.task.Add(rows)
		}
	}
	r.planned.Store(removal)
	return removal, errors.Join(r.accepted(ctx), removal.Gate(ctx))
}

// check repeats the preflight's refusals, since the table may have changed or filled since.
func (r *remover) check(ctx context.Context, removal *retention.Removal) error {
	if problem := removal.Family.RemovalProblem(); problem != nil {
		return problem
	}
	if r.checked {
		return nil
	}
	problems, err := removal.Refusals(ctx)
	if r.checked = err == nil; len(problems) > 0 {
		return problems[0]
	}
	return err
}

// expect sets the execution's total from the rows that are still due.
func (r *remover) expect(rows int64) {
	r.change(func(e *model.Execution) { e.Total = e.Rows + rows })
	if r.task == nil {
		r.task = r.options.Progress.Start("remove "+r.table.String(), rows)
	}
}

func (r *remover) addOutcome(o retention.Outcome) {
	for _, note := range o.Notes {
		r.note("%s", note)
	}
	if r.pace.Unreadable() {
		r.note("a standby's lag cannot be read, so max_replica_lag does not apply: grant pg_read_all_stats to pgstow's role")
	}
	r.change(func(e *model.Execution) {
		e.Overrides, e.Unlinked = addCounts(e.Overrides, o.Overrides), addCounts(e.Unlinked, o.Unlinked)
	})
}

// addCounts returns a new map, since a snapshot of the execution may share the old one.
func addCounts(counts, more map[string]int64) map[string]int64 {
	if len(more) == 0 {
		return counts
	}
	sum := maps.Clone(more)
	for name, rows := range counts {
		sum[name] += rows
	}
	return sum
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
	if o.More {
		r.limit, r.repairs = retention.PassRows+max(left, 0), 0
		return true, nil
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
	if len(due) > 0 && r.task == nil {
		total, err := removal.Estimate(ctx)
		if err != nil {
			return false, err
		}
		r.expect(total)
	}
	for _, partition := range due {
		rows, err := removal.DropPartition(ctx, partition, lock.Shed)
		switch {
		case errors.Is(err, retention.ErrUnverified):
			r.repairs++
			rows, err = lock.RepairAll(ctx)
			r.repaired(r.table, rows)
			return true, err
		case errors.Is(err, retention.ErrPartitionStays):
			r.rowByRow = true
			r.note("the rows of partition %s are removed one by one, because %v", partition.Name, err)
			return true, nil
		case err != nil:
			return false, fmt.Errorf("drop partition %s: %w", partition.Name, err)
		}
		r.options.Log.Info("dropped a partition", "table", r.table.String(), "partition", partition.Name.String(), "rows", rows)
		if r.turns().wanted() {
			break
		}
	}
	return len(due) > 0, nil
}
