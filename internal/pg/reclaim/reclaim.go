// Package reclaim gives a table's free space back to the operating system while the table stays in use, with no extension.
//
// VACUUM can only cut empty pages off the end of a file. So rows are moved from the end into the free space before it,
// by updates that change no value; VACUUM then shortens the file, and each index is rebuilt concurrently. Every step
// commits by itself, so a run that is stopped loses nothing, and the next one goes on from there.
package reclaim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/pg"
)

// Pacer sizes the transactions that move rows, and spaces them.
type Pacer interface {
	BatchRows() int
	Admit(ctx context.Context, rows int) error
	Rest(ctx context.Context, xid uint64, rows int, locked time.Duration)
}

// Options say where and how space is reclaimed. Every function must be set.
type Options struct {
	// Pool gives the settings for the connections that do the work, and watches their locks.
	Pool *pgxpool.Pool
	Pace Pacer
	// VacuumDelay is vacuum_cost_delay.
	VacuumDelay time.Duration
	// Resumed says that the last run was interrupted, perhaps between shortening the table and rebuilding its indexes.
	Resumed bool
	// Opening is a statement that begins each transaction which moves rows, and Around runs each such transaction.
	Opening string
	Around  func(ctx context.Context, move func() error) error
	// Moved is told of rows that have moved, and Note of anything that kept space from coming back.
	Moved func(rows int64)
	Note  func(format string, args ...any)
}

const (
	// SamplePages is how much of a table an estimate reads, where time allows.
	SamplePages = 2000
	// passes bounds how often the end of a table is emptied. A later pass takes the rows that were locked, or came since.
	passes = 4
)

// Check returns a *catalog.Problem if a table's rows cannot be moved without side effects. It changes nothing.
func Check(ctx context.Context, db pg.Querier, leaves []uint32) error {
	_, err := db.Exec(ctx, `SELECT set_config('session_replication_role', current_setting('session_replication_role'), true)`)
	if err != nil && !pg.Rejected(err) {
		return fmt.Errorf("try session_replication_role: %w", err)
	}
	silences := err == nil
	for _, leaf := range leaves {
		r, err := describe(ctx, db, leaf)
		if err != nil {
			return err
		}
		if problem := r.obstacle(silences); problem != nil {
			return problem
		}
	}
	return nil
}

// run reclaims one table or partition.
type run struct {
	Options
	relation
	space Space
}

// Run reclaims the space of a table or a partition that has passed Check, and returns by how many bytes it shrank.
func Run(ctx context.Context, o Options, leaf uint32) (int64, error) {
	r := &run{Options: o, relation: relation{OID: leaf}}
	if err := DropLeftovers(ctx, o.Pool, leaf); err != nil {
		return 0, err
	}
	if err := r.measure(ctx); err != nil || r.space.Free() == 0 && !o.Resumed {
		return 0, err
	}
	before := r.space
	if err := r.shorten(ctx); err != nil {
		return max(before.Bytes-r.space.Bytes, 0), fmt.Errorf("reclaim %s: %w", r.Name, err)
	}
	// Moving rows adds entries to every index.
	all := o.Resumed || r.space.Heap.Bytes < before.Heap.Bytes*9/10 || r.space.Toast.Bytes < before.Toast.Bytes*9/10
	for _, index := range r.space.Indexes {
		if !index.bloated(5) && (!all || index.Bytes < leastFree) {
			continue
		}
		if err := r.rebuild(ctx, index); err != nil {
			return max(before.Bytes-r.space.Bytes, 0), fmt.Errorf("rebuild the index %s: %w", index.Name, err)
		}
	}
	err := r.measure(ctx)
	return max(before.Bytes-r.space.Bytes, 0), err
}

// patience is how long a step keeps trying while the application needs the table for itself.
const patience = 10 * time.Minute

func (r *run) measure(ctx context.Context) error {
	return pg.RetryLocks(ctx, patience, func() error {
		now, err := describe(ctx, r.Pool, r.OID)
		if err != nil {
			return err
		}
		space, err := now.estimate(ctx, r.Pool, SamplePages)
		if err != nil {
			return err
		}
		r.relation, r.space = now, space
		return nil
	})
}

// shorten empties the ends of the table and of its TOAST, and cuts them off.
func (r *run) shorten(ctx context.Context) error {
	if err := r.vacuum(ctx); err != nil {
		return err
	}
	if r.space.toastCanMove() && r.moveLargeValues().set != "" {
		if err := r.withMover(ctx, r.moveLargeValues(), (*mover).rewriteAll); err != nil {
			return err
		}
		if err := r.vacuum(ctx); err != nil {
			return err
		}
	}
	for pass := 0; pass < passes && r.space.Heap.bloated(20); pass++ {
		before := r.space.Heap.Bytes
		if err := r.withMover(ctx, r.moveRow(), (*mover).emptyEnd); err != nil {
			return err
		}
		if err := r.vacuum(ctx); err != nil {
			return err
		}
		if pass > 0 && r.space.Heap.Bytes > before*49/50 {
			break
		}
	}
	if r.space.Heap.bloated(4) || r.space.toastCanMove() {
		r.Note("%s still has free space: an open transaction or a standby's feedback may need its old rows, rows at its end may be locked, "+
			"or it was never idle for the moment that VACUUM needs to shorten it. Run reclaim again later", r.Name)
	}
	return nil
}

// vacuum frees the old versions of the rows, cuts empty pages off, and measures again. VACUUM takes
// its exclusive lock only while nobody else wants one, and lets go within some 20 ms if someone does.
func (r *run) vacuum(ctx context.Context) error {
	if err := r.outwaitSnapshots(ctx); err != nil {
		return err
	}
	statement := "VACUUM (INDEX_CLEANUP ON, TRUNCATE ON, PARALLEL 0) " + r.Name
	err := pg.RetryLocks(ctx, patience, func() error { return maintain(ctx, r.Pool, r.VacuumDelay, statement) })
	if err != nil {
		return err
	}
	return r.measure(ctx)
}

// outwaitSnapshots gives the transactions that could still see the rows' old versions a few seconds to end.
func (r *run) outwaitSnapshots(ctx context.Context) error {
	var next string
	if err := r.Pool.QueryRow(ctx, `SELECT xid(pg_snapshot_xmax(pg_current_snapshot()))::text`).Scan(&next); err != nil {
		return err
	}
	errOpen := errors.New("older transactions are open")
	schedule := retry.Schedule{First: 10 * time.Millisecond, Longest: 500 * time.Millisecond, Patience: 5 * time.Second}
	err := schedule.Do(ctx, func(err error) bool { return errors.Is(err, errOpen) }, func() error {
		var open bool
		err := r.Pool.QueryRow(ctx, `
			SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND usesysid IS NOT NULL AND pid <> pg_backend_pid()
			               AND greatest(age(backend_xmin), age(backend_xid)) > age($1::text::xid))`, next).Scan(&open)
		if err != nil || !open {
			return err
		}
		return errOpen
	})
	if errors.Is(err, errOpen) {
		return nil
	}
	return err
}

// connect opens a connection like the pool's, outside it.
func connect(ctx context.Context, pool *pgxpool.Pool) (conn *pgx.Conn, err error) {
	schedule := retry.Schedule{First: 50 * time.Millisecond, Longest: time.Second, Patience: 10 * time.Second}
	err = schedule.Do(ctx, func(err error) bool { return pg.Code(err) == pg.TooManyConnections }, func() (err error) {
		conn, err = pgx.ConnectConfig(ctx, pool.Config().ConnConfig)
		return err
	})
	return conn, err
}

// maintain runs a statement that blocks no reader or writer. It waits for its lock as long as it takes, which
// outlasts autovacuum, but is cancelled with pg.ErrYielded if a migration queues behind it.
func maintain(ctx context.Context, pool *pgxpool.Pool, vacuumDelay time.Duration, statement string) error {
	conn, err := connect(ctx, pool)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	// If pgstow is killed, the server should finish an index rather than leave it invalid.
	_, err = conn.Exec(ctx, `
		SELECT set_config('lock_timeout', '0', false), set_config('client_connection_check_interval', '0', false),
		       set_config('max_parallel_maintenance_workers', '0', false), set_config('vacuum_cost_delay', $1, false)`, fmt.Sprint(vacuumDelay.Milliseconds()))
	if err != nil {
		return err
	}
	return pg.Yield(ctx, pool, conn.PgConn().PID(), func(ctx context.Context) error {
		_, err := conn.Exec(ctx, statement)
		return err
	})
}
