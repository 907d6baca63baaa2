package worker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/executions"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/reclaim"
	"github.com/pgstow/pgstow/retention"
)

// spaceEstimate sums up the estimates for the partitions of a table.
type spaceEstimate struct {
	bytes, free, room int64
	// rows is about how many rows would move.
	rows int64
}

func estimateSpace(ctx context.Context, db pg.Querier, leaves []uint32, pages int64) (sum spaceEstimate, err error) {
	for _, leaf := range leaves {
		space, err := reclaim.Estimate(ctx, db, leaf, max(pages/int64(len(leaves)), 50))
		if err != nil {
			return sum, err
		}
		if sum.bytes += space.Bytes; space.Free() > 0 {
			sum.free, sum.room, sum.rows = sum.free+space.Free(), max(sum.room, space.Room()), sum.rows+space.Rows
		}
	}
	return sum, nil
}

// liveLeaves lists the one relation that holds a table's mirror.
func liveLeaves(ctx context.Context, db pg.Querier, t archive.Table) (leaves []uint32, err error) {
	err = db.QueryRow(ctx, `SELECT ARRAY[$1::text::regclass::oid]`, t.Live()).Scan(&leaves)
	return leaves, err
}

func sizeText(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

// reclaimer is an execution of kind reclaim.
type reclaimer struct {
	*job
	record archive.Table
	// policy gives the pace. It is empty for a table that has none of its own.
	policy model.Policy
	task   model.Task
	// resumed is set if the table's last reclaim did not finish.
	resumed bool
}

// reclaim returns the free space of a table on the source, and then that of its mirror.
func (j *job) reclaim(ctx context.Context) error {
	family, err := j.family(ctx, everyChild)
	if err != nil {
		return err
	}
	r := &reclaimer{job: j, record: family.Tables[0]}
	r.policy, _ = j.spec.Load().Policy(j.table)
	r.policy = model.Policy{Table: j.table.String(), Pace: r.policy.Pace, MaxReplicaLag: r.policy.MaxReplicaLag}
	onSource, err := reclaim.Leaves(ctx, j.source.Pool, r.record.Shape.OID)
	if err != nil {
		return err
	}
	inArchive, err := liveLeaves(ctx, j.pool, r.record)
	if err != nil {
		return err
	}
	if err := pg.RetryLocks(ctx, 30*time.Second, func() error { return r.plan(ctx, onSource, inArchive) }); err != nil || j.snapshot().DryRun {
		return err
	}
	unfinished, err := executions.UnfinishedReclaims(ctx, j.pool, j.name())
	if err != nil {
		return err
	}
	r.resumed, r.task = slices.Contains(unfinished, j.snapshot().Table), j.options.Progress.Start("reclaim "+j.table.String(), j.snapshot().Total)
	defer r.task.Done()
	if err := r.each(ctx, r.sourceOptions(), onSource, func(e *model.Execution, gain int64) { e.Bytes = new(*e.Bytes + gain) }); err != nil {
		return err
	}
	return r.each(ctx, r.archiveOptions(), inArchive, func(e *model.Execution, gain int64) { e.ArchiveBytes += gain })
}

// plan refuses a table that cannot be reclaimed, and estimates the gain and the room that it takes.
func (r *reclaimer) plan(ctx context.Context, onSource, inArchive []uint32) error {
	source, err := estimateSpace(ctx, r.source.Pool, onSource, reclaim.SamplePages)
	if err != nil {
		return err
	}
	mirror, err := estimateSpace(ctx, r.pool, inArchive, reclaim.SamplePages)
	if err != nil {
		return err
	}
	r.change(func(e *model.Execution) {
		if e.Total, e.Bytes, e.RoomBytes = source.rows, new(int64(0)), source.room; e.DryRun {
			e.Rows, e.Bytes, e.ArchiveBytes = source.rows, &source.free, mirror.free
		}
	})
	if err := reclaim.Check(ctx, r.source.Pool, onSource); err != nil {
		return err
	}
	// An index is written to the WAL in one go, and the slot holds all of that until the stream has passed it.
	slot, err := r.source.Slot(ctx)
	if err != nil {
		return err
	}
	if slot.Room >= 0 && source.room > slot.Room {
		return fmt.Errorf("rebuilding the largest index of %s writes about %s of WAL, and the replication slot has room for %s: "+
			"raise max_slot_wal_keep_size on the source", r.table, sizeText(source.room), sizeText(slot.Room))
	}
	return nil
}

func (r *reclaimer) each(ctx context.Context, o reclaim.Options, leaves []uint32, record func(*model.Execution, int64)) error {
	for _, leaf := range leaves {
		gain, err := reclaim.Run(ctx, o, leaf)
		if r.change(func(e *model.Execution) { record(e, gain) }); err != nil {
			return err
		}
	}
	return nil
}

func (r *reclaimer) optionsFor(pool *pgxpool.Pool) reclaim.Options {
	pace := retention.NewPacer(pool, r.policy, r.options.Log)
	pace.Waiting = context.Cause
	delay := map[string]time.Duration{model.PaceGentle: 10 * time.Millisecond, model.PaceBalanced: time.Millisecond}[cmp.Or(r.policy.Pace, model.PaceBalanced)]
	return reclaim.Options{Pool: pool, Pace: pace, VacuumDelay: delay, Resumed: r.resumed, Note: r.note, Moved: func(int64) {}}
}

func (r *reclaimer) sourceOptions() reclaim.Options {
	o, caughtUp := r.optionsFor(r.source.Pool), time.Now()
	o.Opening = r.source.MarkUnchangedSQL()
	o.Moved = func(rows int64) {
		r.count(true, r.table, rows)
		r.task.Add(rows)
	}
	// Waiting for the stream now and then bounds the WAL that the slot holds.
	o.Around = func(ctx context.Context, move func() error) error {
		if time.Since(caughtUp) > 2*time.Second {
			if err := r.mirror.Barrier(ctx); err != nil {
				return err
			}
			caughtUp = time.Now()
		}
		return move()
	}
	return o
}

// archiveOptions keep the mirror's own writes apart from the moves, because some of those find rows by their places.
func (r *reclaimer) archiveOptions() reclaim.Options {
	o := r.optionsFor(r.pool)
	o.Opening = r.writer.FenceSQL()
	o.Around = func(ctx context.Context, move func() error) error {
		return r.mirror.WithLiveTable(ctx, r.record.ID, move)
	}
	return o
}

// A removal is followed by a reclaim if it leaves a table of at least worthBytes a third empty.
const worthBytes = 1 << 20

// reclaimsAfter lists the reclaims that a policy's reclaim key calls for after an execution.
func (s *session) reclaimsAfter(ctx context.Context, e model.Execution) (jobs []model.Execution) {
	name, err := model.ParseTableName(e.Table)
	if policy, _ := s.spec.Load().Policy(name); err != nil || !policy.Reclaim || e.Kind != model.KindArchive || e.DryRun || e.Status != model.Succeeded || e.Rows == 0 {
		return nil
	}
	for _, role := range s.mirror.Roles(*s.spec.Load()) {
		t := role.Table
		if t.State != model.Mirroring || t.PolicyName != e.Table && e.Children[t.Name.String()] == 0 {
			continue
		}
		if space, err := sourceSpace(ctx, s.source.Pool, t.Shape.OID, reclaim.SamplePages); err != nil {
			s.options.Log.Warn("cannot tell whether space could be reclaimed", "table", t.Name.String(), "error", err)
		} else if space.bytes >= worthBytes && 3*space.free >= space.bytes {
			jobs = append(jobs, model.Execution{Source: s.name(), Table: t.Name.String(), Kind: model.KindReclaim, RequestedBy: e.RequestedBy})
		}
	}
	return jobs
}

func sourceSpace(ctx context.Context, db pg.Querier, table uint32, pages int64) (spaceEstimate, error) {
	leaves, err := reclaim.Leaves(ctx, db, table)
	if err != nil {
		return spaceEstimate{}, err
	}
	return estimateSpace(ctx, db, leaves, pages)
}

// cleanUpReclaims drops the invalid indexes that reclaims left when their server or connection failed.
// What it cannot drop now is tried again by the next session, and by the next reclaim.
func (s *session) cleanUpReclaims(ctx context.Context) {
	names, err := executions.UnfinishedReclaims(ctx, s.pool, s.name())
	for _, role := range s.mirror.Roles(*s.spec.Load()) {
		if t := role.Table; slices.Contains(names, t.Name.String()) {
			err = errors.Join(err, s.dropLeftovers(ctx, t))
		}
	}
	if err != nil && ctx.Err() == nil {
		s.options.Log.Warn("cannot clean up after an interrupted reclaim", "error", err)
	}
}

func (s *session) dropLeftovers(ctx context.Context, t archive.Table) error {
	onSource, err := reclaim.Leaves(ctx, s.source.Pool, t.Shape.OID)
	if err != nil {
		return err
	}
	for _, leaf := range onSource {
		if err := reclaim.DropLeftovers(ctx, s.source.Pool, leaf); err != nil {
			return err
		}
	}
	inArchive, err := liveLeaves(ctx, s.pool, t)
	if err != nil {
		return err
	}
	return reclaim.DropLeftovers(ctx, s.pool, inArchive[0])
}

// statusPages is how much of a table status reads to tell what could be reclaimed, and statusTime how long it spends on all.
const (
	statusPages = 200
	statusTime  = 2 * time.Second
)

// measureReclaimable estimates what reclaim would gain, for the largest tables first and for as many as time allows.
func (r *statusReport) measureReclaimable(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, statusTime)
	defer cancel()
	tables := slices.SortedFunc(slices.Values(r.tables), func(a, b archive.Table) int { return cmp.Compare(r.byID[b.ID].SourceBytes, r.byID[a.ID].SourceBytes) })
	for _, t := range tables {
		if row := r.byID[t.ID]; row.SourceBytes >= worthBytes && ctx.Err() == nil {
			space, _ := sourceSpace(ctx, r.source.Pool, t.Shape.OID, statusPages) // A table that is locked or slow shows what was counted.
			row.ReclaimableBytes = space.free
		}
	}
}
