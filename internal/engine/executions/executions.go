// Package executions keeps the queue and the history of executions in a source's archive database.
// Any node or command may queue one; the worker that owns the source runs it.
package executions

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// ErrNotFound means that no execution has that id.
var ErrNotFound = errors.New("no such execution")

// Columns is what Scan reads from pgstow.executions.
const Columns = `id, source, table_name, kind, status, rows, blocked, repaired, cutoff, started_at, finished_at,
	error, requested_by, request, detail`

// Scan reads one row of Columns.
func Scan(row pgx.CollectableRow) (e model.Execution, err error) {
	err = row.Scan(&e.ID, &e.Source, &e.Table, &e.Kind, &e.Status, &e.Rows, &e.Blocked, &e.Repaired, &e.Cutoff,
		&e.StartedAt, &e.FinishedAt, &e.Error, &e.RequestedBy, &e.Request, &e.Detail)
	return e, err
}

func one(ctx context.Context, db pg.Querier, sql string, args ...any) (model.Execution, error) {
	rows, _ := db.Query(ctx, sql, args...)
	e, err := pgx.CollectOneRow(rows, Scan)
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return e, ErrNotFound
	case err != nil:
		return e, fmt.Errorf("executions in the archive: %w", err)
	}
	return e, nil
}

// Enqueue queues an execution from its Source, Table, Kind, RequestedBy and Request.
func Enqueue(ctx context.Context, db pg.Querier, e model.Execution) (model.Execution, error) {
	return one(ctx, db, `
		INSERT INTO pgstow.executions (source, table_name, kind, status, requested_by, request)
		VALUES ($1, $2, $3, 'queued', $4, $5) RETURNING `+Columns, e.Source, e.Table, e.Kind, e.RequestedBy, e.Request)
}

// Get reads one execution.
func Get(ctx context.Context, db pg.Querier, id int64) (model.Execution, error) {
	return one(ctx, db, `SELECT `+Columns+` FROM pgstow.executions WHERE id = $1`, id)
}

// Cancel ends a queued execution, and asks a running one to stop after its current batch.
func Cancel(ctx context.Context, db pg.Querier, id int64) (model.Execution, error) {
	return one(ctx, db, `
		UPDATE pgstow.executions
		SET cancelling = status = 'running',
		    finished_at = CASE WHEN status = 'queued' THEN now() ELSE finished_at END,
		    status = CASE WHEN status = 'queued' THEN 'cancelled' ELSE status END
		WHERE id = $1 RETURNING `+Columns, id)
}

// Wait follows an execution until it finishes, and shows each reading to watch, which may be nil.
func Wait(ctx context.Context, db pg.Querier, id int64, watch func(model.Execution)) (model.Execution, error) {
	for {
		e, err := Get(ctx, db, id)
		if err != nil || e.Status.Finished() {
			return e, err
		}
		if watch != nil {
			watch(e)
		}
		select {
		case <-ctx.Done():
			return e, ctx.Err()
		case <-time.After(100 * time.Millisecond):
		}
	}
}
