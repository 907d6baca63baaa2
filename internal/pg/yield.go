package pg

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/retry"
)

// ErrYielded means that work was cancelled because another session was waiting for one of its locks.
var ErrYielded = errors.New("gave way to a session that was waiting for a lock")

// watchInterval is how often Yield looks at the server's locks.
const watchInterval = 100 * time.Millisecond

// waitingBehind finds a session that has waited for a while for a lock which a backend holds or is ahead in
// the queue for. It reads pg_locks, since pg_stat_activity hides other roles' waits. pgstow's own sessions
// do not count, and neither does autovacuum, which connects as no role.
const waitingBehind = `
	SELECT EXISTS (
		SELECT FROM (SELECT DISTINCT pid FROM pg_locks WHERE NOT granted AND waitstart < clock_timestamp() - interval '100 ms') AS waiting
		JOIN pg_stat_activity a USING (pid)
		WHERE a.application_name <> $2 AND a.usesysid IS NOT NULL AND $1 = ANY(pg_blocking_pids(pid)))`

// Yield runs work, which uses the backend pid, and cancels its context as soon as a session of the application
// waits behind that backend. It then returns ErrYielded. Work must end its transaction when its context ends.
//
// watcher is a pool or another connection to the same server, and is not used for work that ends within a tenth of a second.
// If it cannot be asked, work is cancelled too, since nobody would notice a queue.
func Yield(ctx context.Context, watcher Querier, pid uint32, work func(context.Context) error) error {
	workCtx, cancel := context.WithCancelCause(ctx)
	watchCtx, stopWatching := context.WithCancel(ctx)
	defer stopWatching()
	watched := make(chan struct{})
	go func() {
		defer close(watched)
		cancel(watchLocks(watchCtx, workCtx, watcher, pid))
	}()
	err := work(workCtx)
	cause := context.Cause(workCtx)
	cancel(nil)
	// The watcher may be waiting for a connection of a full pool, which the caller is about to free.
	defer time.AfterFunc(watchInterval, stopWatching).Stop()
	<-watched
	if err != nil && cause != nil {
		return cause
	}
	return err
}

// watchLocks returns when someone waits behind a backend, or when workCtx ends. A query under way is given a
// moment to finish, because cancelling it would cost the watcher its connection.
func watchLocks(ctx, workCtx context.Context, watcher Querier, pid uint32) error {
	for retry.Sleep(workCtx, watchInterval) == nil {
		var waiting bool
		if err := watcher.QueryRow(ctx, waitingBehind, pid, ApplicationName).Scan(&waiting); err != nil {
			return fmt.Errorf("look for sessions that wait behind pgstow: %w", err)
		}
		if waiting {
			return ErrYielded
		}
	}
	return nil
}

// Outlast takes a lock that autovacuum may hold. Autovacuum gives way only to a session that has waited for
// deadlock_timeout, so a short lock_timeout would fail for as long as it runs. Outlast lets work wait somewhat
// longer than that, under Yield, so that no session of the application queues behind it meanwhile.
//
// conn must be outside a transaction; work may begin one. If the lock is not granted, the error is Contended.
func Outlast(ctx context.Context, watcher Querier, conn *pgx.Conn, work func(context.Context) error) error {
	var usual string
	err := conn.QueryRow(ctx, `
		SELECT before, set_config('lock_timeout', (setting::bigint + 1500)::text, false)
		FROM pg_settings, current_setting('lock_timeout') AS before WHERE name = 'deadlock_timeout'`).Scan(&usual, nil)
	if err != nil {
		return fmt.Errorf("lengthen lock_timeout: %w", err)
	}
	defer func() {
		restoreCtx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		if _, err := conn.Exec(restoreCtx, `SELECT set_config('lock_timeout', $1, false)`, usual); err != nil {
			Close(conn) // Nobody else may get a connection that waits so long.
		}
	}()
	return Yield(ctx, watcher, conn.PgConn().PID(), work)
}
