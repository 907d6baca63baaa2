package audit

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
)

const selectEntries = `SELECT id, at, actor, address, request_id, action, target, outcome, status, detail FROM pgstow.audit `

// Search narrows a listing. Its zero fields match everything.
type Search struct {
	Actor   string    `query:"actor" maxLength:"300"`
	Action  string    `query:"action" maxLength:"100" doc:"An operation's id, such as policy.update"`
	Target  string    `query:"target" maxLength:"1000"`
	Outcome string    `query:"outcome" enum:"ok,denied,failed"`
	Since   time.Time `query:"since" doc:"Entries from this time on"`
	Until   time.Time `query:"until" doc:"Entries before this time"`
}

// List reads up to limit entries, newest first, from below the id before unless that is zero.
func (l *Log) List(ctx context.Context, f Search, before int64, limit int) ([]Entry, error) {
	if err := l.Flush(ctx); err != nil {
		return nil, err
	}
	return l.query(ctx, selectEntries+matching+` AND ($7::bigint = 0 OR id < $7) ORDER BY id DESC LIMIT $8`, append(f.args(), before, limit)...)
}

const matching = `
	WHERE ($1 = '' OR actor = $1) AND ($2 = '' OR action = $2) AND ($3 = '' OR target = $3) AND ($4 = '' OR outcome = $4)
	  AND at >= $5 AND at < $6`

func (f Search) args() []any {
	if f.Until.IsZero() {
		f.Until = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)
	}
	return []any{f.Actor, f.Action, f.Target, f.Outcome, f.Since, f.Until}
}

// Following reads one batch of the entries that match and follow an id, oldest first. It is empty at the end.
func (l *Log) Following(ctx context.Context, f Search, id int64) ([]Entry, error) {
	return l.query(ctx, selectEntries+matching+` AND id > $7 ORDER BY id LIMIT 1000`, append(f.args(), id)...)
}

// Prune deletes the entries from before a time, a batch in each transaction, and counts them.
func (l *Log) Prune(ctx context.Context, before time.Time) (deleted int64, err error) {
	db, err := l.archives.Home(ctx)
	if err != nil {
		return 0, err
	}
	for {
		tag, err := db.Write.Exec(ctx, `DELETE FROM pgstow.audit WHERE id = ANY (ARRAY(SELECT id FROM pgstow.audit WHERE at < $1 LIMIT 10000))`, before)
		if err != nil {
			return deleted, fmt.Errorf("prune the audit log: %w", err)
		}
		if tag.RowsAffected() == 0 {
			return deleted, nil
		}
		deleted += tag.RowsAffected()
	}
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
