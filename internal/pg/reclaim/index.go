package reclaim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/pg"
)

// cleanUpTime is how long a run that was cancelled goes on, to drop the index that it was building.
const cleanUpTime = 10 * time.Second

// rebuild writes an index anew, and leaves no invalid one behind if that is interrupted.
func (r *run) rebuild(ctx context.Context, index Index) error {
	return pg.RetryLocks(ctx, patience, func() error {
		failure := maintain(ctx, r.Pool, 0, "REINDEX INDEX CONCURRENTLY "+index.Name)
		if failure == nil {
			return nil
		}
		cleanUpCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
		defer cancel()
		defer context.AfterFunc(ctx, func() { time.AfterFunc(cleanUpTime, cancel) })()
		return errors.Join(failure, DropLeftovers(cleanUpCtx, r.Pool, r.OID))
	})
}

// DropLeftovers drops the invalid indexes that an interrupted REINDEX CONCURRENTLY has left on a table or a partition.
// While some session is building an index there, it drops none.
func DropLeftovers(ctx context.Context, pool *pgxpool.Pool, leaf uint32) error {
	rows, _ := pool.Query(ctx, `
		SELECT format('%s.%I', x.relnamespace::regnamespace, x.relname) FROM pg_index JOIN pg_class x ON x.oid = indexrelid
		WHERE indrelid IN ($1, (SELECT reltoastrelid FROM pg_class WHERE oid = $1)) AND NOT indisvalid AND x.relname ~ '_cc(new|old)[0-9]*$'
		  AND has_schema_privilege(x.relnamespace, 'USAGE')
		  AND NOT EXISTS (SELECT FROM pg_stat_progress_create_index p JOIN pg_locks l USING (pid)
		                  WHERE p.datname = current_database() AND l.relation = indrelid AND l.granted)`, leaf)
	names, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		return fmt.Errorf("look for invalid indexes: %w", err)
	}
	for _, name := range names {
		if err := pg.RetryLocks(ctx, patience, func() error { return maintain(ctx, pool, 0, "DROP INDEX CONCURRENTLY IF EXISTS "+name) }); err != nil {
			return fmt.Errorf("the invalid index %s is left, and pgstow drops it when it next starts: %w", name, err)
		}
	}
	return nil
}
