package worker

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/executions"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/replication"
)

// statusReport is a status in the making.
type statusReport struct {
	*view
	model.SourceStatus
	rows []*model.TableStatus
	byID map[int32]*model.TableStatus
	// slot is nil if the source did not answer.
	slot *replication.Slot
}

// Status reads a source's state from its two databases, whether or not a worker serves it.
func Status(ctx context.Context, spec model.Spec) model.SourceStatus {
	v, err := openView(ctx, spec)
	defer v.close()
	r := &statusReport{view: v, byID: map[int32]*model.TableStatus{}}
	r.Source, r.RemovalHeld, r.Tables = spec.Source.Name, v.checkpoint.RemovalHeld, []model.TableStatus{}
	r.fail(err)
	for _, t := range v.tables {
		r.byID[t.ID] = r.row(t.Name)
		r.byID[t.ID].State, r.byID[t.ID].Reason = t.State, t.Reason
		if t.State == model.Mirroring && t.Reason != "" {
			r.byID[t.ID].State = model.Stalled
		}
	}
	for _, p := range spec.Policies {
		row := r.rowOf(p)
		row.Paused, row.Hold = p.Paused, p.Hold
	}
	if v.source != nil {
		r.fail(r.readSource(ctx))
		r.measureReclaimable(ctx)
	}
	if v.used {
		r.fail(r.readArchive(ctx))
		r.fail(r.readGovernance(ctx))
	}
	for _, row := range r.rows {
		row.LagSeconds = r.LagSeconds
		r.markStalled(row)
		r.Tables = append(r.Tables, *row)
	}
	return r.SourceStatus
}

func (r *statusReport) fail(err error) {
	if err != nil && r.Error == "" {
		r.Error = err.Error()
	}
}

func (r *statusReport) row(name model.TableName) *model.TableStatus {
	if i := slices.IndexFunc(r.rows, func(row *model.TableStatus) bool { return row.Table == name.String() }); i >= 0 {
		return r.rows[i]
	}
	r.rows = append(r.rows, &model.TableStatus{Table: name.String(), State: model.Pending})
	return r.rows[len(r.rows)-1]
}

func (r *statusReport) rowOf(p model.Policy) *model.TableStatus {
	if t, found := findTable(r.tables, p.Name()); found {
		return r.byID[t.ID]
	}
	return r.row(p.Name())
}

// lag measures how far a checkpoint is behind the source, and the WAL that the slot holds.
func lag(slot replication.Slot, checkpoint archive.Checkpoint) (held, behind int64, age time.Duration) {
	if !slot.Exists {
		return 0, 0, 0
	}
	since := func(lsn uint64) int64 { return int64(slot.Head - min(lsn, slot.Head)) } // Positions are far below 2^63.
	if slot.Restart != 0 {
		held = since(slot.Restart)
	}
	if behind = since(max(checkpoint.LSN, slot.Confirmed)); behind > 0 && checkpoint.AppliedAt != nil {
		age = max(slot.Now.Sub(*checkpoint.AppliedAt), 0)
	}
	return held, behind, age
}

func (r *statusReport) readSource(ctx context.Context) error {
	slot, err := r.source.Slot(ctx)
	if err != nil {
		return err
	}
	r.slot = &slot
	var age time.Duration
	r.WALHeldBytes, r.LagBytes, age = lag(slot, r.checkpoint)
	r.LagSeconds = age.Round(time.Millisecond).Seconds()
	survey, err := r.survey(ctx, r.spec.Policies...)
	if err != nil {
		return err
	}
	byOID := map[uint32]*model.TableStatus{}
	for _, f := range survey.Families {
		own := r.rowOf(f.Policy)
		for i, member := range f.Members {
			row := own
			if t, found := r.mirrorOf(member); i > 0 && found {
				row = r.byID[t.ID]
			} else if i > 0 {
				row = r.row(member.Name)
			}
			if byOID[member.OID] = row; i > 0 {
				row.Parents, row.Hold = append(row.Parents, f.Policy.Name().String()), row.Hold || f.Policy.Hold
			}
		}
		if problem := f.Unfit(); problem != nil && own.State != model.Dropped {
			own.Reason = problem.Error()
		} else if problem == nil && f.Policy.Removes() && f.Policy.HasAge() && f.Policy.KeepLast == nil {
			own.OldestDue = r.oldestDue(ctx, f)
		}
	}
	return r.measureSource(ctx, survey, byOID)
}

// glance reads one value if that is quick, and otherwise leaves it as it is.
func glance[T any](ctx context.Context, pool *pgxpool.Pool, value *T, query string) {
	_ = catalog.Snapshot(ctx, pool, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SET LOCAL statement_timeout = '200ms'`); err != nil {
			return err
		}
		return tx.QueryRow(ctx, query).Scan(value)
	})
}

// recount checks an estimate of no rows, which PostgreSQL gives for a while when an ANALYZE crosses a large delete.
func recount(ctx context.Context, pool *pgxpool.Pool, rows *int64, from string) {
	if *rows == 0 {
		glance(ctx, pool, rows, "SELECT count(*) FROM "+from)
	}
}

func (r *statusReport) oldestDue(ctx context.Context, f *catalog.Family) (oldest *time.Time) {
	if removal, err := r.removal(ctx, f); err == nil {
		column := removal.Cutoff.Age("")
		glance(ctx, r.source.Pool, &oldest, fmt.Sprintf("SELECT greatest(%s, '0001-01-02') FROM %s WHERE %s ORDER BY %s LIMIT 1",
			removal.Cutoff.Moment(column, f.Policy.AgeUnit), f.Root().From(), removal.Cutoff.Due(f), column))
	}
	return oldest
}

func (r *statusReport) measureSource(ctx context.Context, survey *catalog.Survey, byOID map[uint32]*model.TableStatus) error {
	var roots, leaves []uint32
	for _, t := range survey.Tables {
		for leaf := range t.Shape.Files {
			roots, leaves = append(roots, t.OID), append(leaves, leaf)
		}
	}
	var (
		oid         uint32
		rows, bytes int64
	)
	result, _ := r.source.Pool.Query(ctx, `
		SELECT root, sum(`+pg.RowEstimate+`)::bigint, coalesce(sum(pg_total_relation_size(c.oid)), 0)::bigint
		FROM unnest($1::oid[], $2::oid[]) AS u (root, leaf) JOIN pg_class c ON c.oid = leaf GROUP BY 1`, roots, leaves)
	_, err := pgx.ForEachRow(result, []any{&oid, &rows, &bytes}, func() error {
		byOID[oid].SourceRows, byOID[oid].SourceBytes = rows, bytes
		return nil
	})
	if pg.Contended(err) {
		return nil // A migration holds a table; its size can wait.
	}
	for oid, row := range byOID {
		recount(ctx, r.source.Pool, &row.SourceRows, survey.Tables[oid].From())
	}
	return err
}

func (r *statusReport) readArchive(ctx context.Context) (err error) {
	if r.Running, err = archive.Running(ctx, r.pool, r.Source); err != nil {
		return err
	}
	names := pg.Each(r.rows, func(row *model.TableStatus) string { return row.Table })
	latest, err := executions.Latest(ctx, r.pool, r.Source, names)
	if err != nil {
		return err
	}
	removals, err := executions.LatestRemovals(ctx, r.pool, r.Source, names)
	if err != nil {
		return err
	}
	for _, e := range removals {
		row := r.rows[slices.Index(names, e.Table)]
		row.FallingBehind, row.LimitedBy = e.FallingBehind, e.LimitedBy
	}
	for _, e := range latest {
		r.rows[slices.Index(names, e.Table)].LastExecution = &e
	}
	sizes, err := archive.Sizes(ctx, r.pool, r.Source)
	if err != nil && !pg.Contended(err) {
		return err
	}
	for _, t := range r.tables {
		row, size := r.byID[t.ID], sizes[t.ID]
		row.LiveRows, row.ArchivedRows, row.ArchiveBytes = size.Live, size.Cold, size.Bytes
		recount(ctx, r.pool, &row.LiveRows, t.Live())
	}
	return r.tieredSizes(ctx, r.byID)
}
