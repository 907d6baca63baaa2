package audit

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
)

const selectEntries = `SELECT id, at, actor, address, request_id, action, target, outcome, status, detail FROM pgstow.audit `

// Filter narrows a listing. Its zero fields match everything.
type Filter struct {
	Actor, Action, Target, Outcome string
	Since                          time.Time
	// Before is the id below which to start.
	Before int64
	Limit  int
}

// List reads entries, newest first.
func (l *Log) List(ctx context.Context, f Filter) ([]Entry, error) {
	if err := l.Flush(ctx); err != nil {
		return nil, err
	}
	return l.query(ctx, selectEntries+`
		WHERE ($1 = '' OR actor = $1) AND ($2 = '' OR action = $2) AND ($3 = '' OR target = $3) AND ($4 = '' OR outcome = $4)
		  AND at >= $5 AND ($6::bigint = 0 OR id < $6)
		ORDER BY id DESC LIMIT $7`, f.Actor, f.Action, f.Target, f.Outcome, f.Since, f.Before, f.Limit)
}

// After reads the entries that follow an id, oldest first.
func (l *Log) After(ctx context.Context, id int64) ([]Entry, error) {
	return l.query(ctx, selectEntries+`WHERE id > $1 ORDER BY id LIMIT 1000`, id)
}

func (l *Log) query(ctx context.Context, sql string, args ...any) ([]Entry, error) {
	db, err := l.archives.Home(ctx)
	if err != nil {
		return nil, err
	}
	rows, _ := db.Read.Query(ctx, sql, args...)
	entries, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Entry])
	if err != nil {
		return nil, fmt.Errorf("read the audit log: %w", err)
	}
	return entries, nil
}
