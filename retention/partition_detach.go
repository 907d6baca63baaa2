package retention

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/pg"
)

// partitionState is where a partition stands now. The names are ready for SQL, and empty for a table that is gone.
type partitionState struct {
	parent, name      string
	attached, pending bool
}

func readPartition(ctx context.Context, db pg.Querier, d archive.Detaching) (s partitionState, err error) {
	err = db.QueryRow(ctx, `
		SELECT coalesce((SELECT oid::regclass::text FROM pg_class WHERE oid = $1), ''),
		       coalesce((SELECT oid::regclass::text FROM pg_class WHERE oid = $2), ''),
		       count(*) > 0, coalesce(bool_or(inhdetachpending), false)
		FROM pg_inherits WHERE inhrelid = $2`, d.Parent, d.OID).Scan(&s.parent, &s.name, &s.attached, &s.pending)
	if err != nil {
		return s, fmt.Errorf("look up partition %s: %w", d.Name, err)
	}
	return s, nil
}

// patiently runs work that waits for its locks long enough for autovacuum to give way, and that itself gives way to the application.
func patiently(ctx context.Context, pool *pgxpool.Pool, work func(context.Context, *pgx.Conn) error) error {
	return pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		return pg.Outlast(ctx, pool, conn.Conn(), func(ctx context.Context) error { return work(ctx, conn.Conn()) })
	})
}

func alter(ctx context.Context, pool *pgxpool.Pool, statement string) error {
	return patiently(ctx, pool, func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, statement)
		return err
	})
}

// detach takes a partition out of its table without blocking the application. Once begun, a detach can only be
// finished, which waits for every older transaction that uses the table. So from then on it does not give up.
func detach(ctx context.Context, pool *pgxpool.Pool, d archive.Detaching) error {
	err := pg.RetryLocks(ctx, detachPatience, func() error {
		s, err := readPartition(ctx, pool, d)
		if err != nil || !s.attached || s.pending {
			return err
		}
		return alter(ctx, pool, fmt.Sprintf("ALTER TABLE %s DETACH PARTITION %s CONCURRENTLY", s.parent, s.name))
	})
	if err != nil {
		return err
	}
	return pg.RetryLocks(ctx, 0, func() error { return finishDetach(ctx, pool, d) })
}

// finishDetach finishes a detach, if one has begun.
func finishDetach(ctx context.Context, pool *pgxpool.Pool, d archive.Detaching) error {
	s, err := readPartition(ctx, pool, d)
	if err != nil || !s.pending {
		return err
	}
	return alter(ctx, pool, fmt.Sprintf("ALTER TABLE %s DETACH PARTITION %s FINALIZE", s.parent, s.name))
}

// dropDetached keeps writers out of a detached partition, and drops it if approve accepts its checksum, which is computed
// while approve is at work. The partition keeps its foreign keys, so the application's deletes from other tables still read it.
// The lock lets them; one that must write to it makes all of this give way.
func dropDetached(ctx context.Context, pool *pgxpool.Pool, d archive.Detaching, approve func(context.Context, func() (string, error)) error) error {
	return patiently(ctx, pool, func(ctx context.Context, conn *pgx.Conn) error {
		return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
			if err := lockDetached(ctx, tx, d); err != nil {
				return err
			}
			if d.Checksum == "" {
				// Whatever would refuse the drop does so before any row has moved.
				if err := dropTable(ctx, tx, d, pgx.Tx.Rollback); err != nil {
					return err
				}
			}
			checksum := sync.OnceValues(func() (string, error) { return sourceChecksum(ctx, tx, d.Name, d.Columns) })
			go checksum() //nolint:errcheck // Its result is read below, and by approve.
			err := approve(ctx, checksum)
			if _, sumErr := checksum(); err != nil || sumErr != nil {
				return cmp.Or(err, sumErr)
			}
			return dropTable(ctx, tx, d, pgx.Tx.Commit)
		})
	})
}

func lockDetached(ctx context.Context, tx pgx.Tx, d archive.Detaching) error {
	if _, err := tx.Exec(ctx, "LOCK "+pg.Table(d.Name)+" IN SHARE MODE"); err != nil {
		return err
	}
	var same bool
	err := tx.QueryRow(ctx, `
		SELECT $1::text::regclass = $2::oid AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = $2)
		   AND (SELECT count(*) FROM pg_attribute WHERE attrelid = $2 AND attnum > 0 AND NOT attisdropped) = $3`,
		pg.Table(d.Name), d.OID, len(d.Columns)).Scan(&same)
	if err == nil && !same {
		return ErrUnverified
	}
	return err
}

// dropTable drops a partition under a savepoint, and ends that as told. The drop needs the tables that the partition references
// to itself for a moment. It first waits too briefly to be noticed, and only then for as long as autovacuum takes to give way.
func dropTable(ctx context.Context, tx pgx.Tx, d archive.Detaching, end func(pgx.Tx, context.Context) error) error {
	const briefTries = 5
	tries := 0
	return retry.Schedule{First: 100 * time.Millisecond, Longest: time.Second, Attempts: briefTries + 1}.Do(ctx, pg.Contended, func() error {
		statement := "DROP TABLE " + pg.Table(d.Name)
		if tries++; tries <= briefTries {
			statement = "SET LOCAL lock_timeout = '80ms'; " + statement
		}
		savepoint, err := tx.Begin(ctx)
		if err != nil {
			return err
		}
		defer savepoint.Rollback(ctx)
		if _, err := savepoint.Exec(ctx, statement); err != nil {
			return err
		}
		return end(savepoint, ctx)
	})
}
