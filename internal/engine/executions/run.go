package executions

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// EnqueueOnce is Enqueue, unless an execution of that table and kind is queued or running.
func EnqueueOnce(ctx context.Context, db pg.Querier, e model.Execution) error {
	_, err := db.Exec(ctx, `
		INSERT INTO pgstow.executions (source, table_name, kind, status, requested_by)
		SELECT $1, $2, $3, 'queued', $4 WHERE NOT EXISTS (
			SELECT FROM pgstow.executions WHERE source = $1 AND table_name = $2 AND kind = $3 AND status IN ('queued', 'running'))`,
		e.Source, e.Table, e.Kind, e.RequestedBy)
	return err
}

// Queued lists a source's queued executions, oldest first.
func Queued(ctx context.Context, db pg.Querier, source string) ([]model.Execution, error) {
	rows, _ := db.Query(ctx, `SELECT `+Columns+` FROM pgstow.executions WHERE source = $1 AND status = 'queued' ORDER BY id`, source)
	return pgx.CollectRows(rows, Scan)
}

// Start marks a queued execution as running. It fails with ErrNotFound if that was cancelled meanwhile.
func Start(ctx context.Context, db pg.Querier, id int64) (model.Execution, error) {
	return one(ctx, db, `UPDATE pgstow.executions SET status = 'running', started_at = now() WHERE id = $1 AND status = 'queued' RETURNING `+Columns, id)
}

// Report stores a running execution's counts and status, and tells whether it should stop.
func Report(ctx context.Context, db pg.Querier, e *model.Execution) (stop bool, err error) {
	err = db.QueryRow(ctx, `
		UPDATE pgstow.executions
		SET status = $2, rows = $3, blocked = $4, repaired = $5, cutoff = $6, error = $7, detail = $8,
		    finished_at = CASE WHEN $2 <> 'running' THEN now() END
		WHERE id = $1 AND status = 'running' RETURNING cancelling, finished_at`,
		e.ID, e.Status, e.Rows, e.Blocked, e.Repaired, e.Cutoff, e.Error, e.Detail).Scan(&stop, &e.FinishedAt)
	if errors.Is(err, pgx.ErrNoRows) {
		return true, nil
	}
	return stop, err
}

// Interrupt fails the executions that an earlier worker of a source left running. An erasure is queued again instead.
func Interrupt(ctx context.Context, db pg.Querier, source string) error {
	_, err := db.Exec(ctx, `
		UPDATE pgstow.executions SET status = 'queued'
		WHERE source = $1 AND status = 'running' AND kind = 'erase' AND NOT cancelling AND request -> 'dry_run' IS NULL`, source)
	if err != nil {
		return err
	}
	_, err = db.Exec(ctx, `
		UPDATE pgstow.executions SET status = 'failed', finished_at = now(), error = 'pgstow stopped before this execution ended'
		WHERE source = $1 AND status = 'running'`, source)
	return err
}

// Prune forgets scheduled executions of over 30 days ago that found nothing to do.
func Prune(ctx context.Context, db pg.Querier, source string) error {
	_, err := db.Exec(ctx, `
		DELETE FROM pgstow.executions WHERE source = $1 AND requested_by = 'scheduler' AND status IN ('succeeded', 'held')
		AND rows = 0 AND repaired = 0 AND detail -> 'children' IS NULL AND finished_at < now() - interval '30 days'`, source)
	return err
}

// Latest reads the newest execution of each of some tables that has one.
func Latest(ctx context.Context, db pg.Querier, source string, tables []string) ([]model.Execution, error) {
	return latest(ctx, db, source, tables, "true")
}

// LatestRemovals is Latest among the removals that have run.
func LatestRemovals(ctx context.Context, db pg.Querier, source string, tables []string) ([]model.Execution, error) {
	return latest(ctx, db, source, tables, "kind = 'archive' AND cutoff IS NOT NULL AND request -> 'dry_run' IS NULL")
}

func latest(ctx context.Context, db pg.Querier, source string, tables []string, among string) ([]model.Execution, error) {
	rows, _ := db.Query(ctx, `
		SELECT e.* FROM unnest($2::text[]) AS t (name),
		LATERAL (SELECT `+Columns+` FROM pgstow.executions WHERE source = $1 AND table_name = t.name AND `+among+` ORDER BY id DESC LIMIT 1) AS e`,
		source, tables)
	return pgx.CollectRows(rows, Scan)
}
