package archive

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

// The first keys of two advisory locks; the second is the hash of the source's name.
const (
	fenceLock    = 1885827956 // shared by every writing transaction, in pgstow.fence
	presenceLock = 1885827957 // held for as long as a worker serves the source
)

var (
	// ErrFenced means that the source has a newer owner.
	ErrFenced = errors.New("another node has taken over this source")
	// ErrRunning means that a pgstow which this one cannot outrank is serving the source.
	ErrRunning = errors.New("a running pgstow serves this source: stop it first")
)

// Owner is who takes the lease on a source. The zero Owner is a command that runs only while no one else does.
type Owner struct {
	ClusterID string
	Epoch     int64
}

// Writer is the sole right to write one source's tables, until someone else takes the lease.
type Writer struct {
	Pool     *pgxpool.Pool
	Source   string
	lease    int64
	presence *pgx.Conn
}

const lockHolders = `
	FROM pg_locks WHERE locktype = 'advisory' AND granted AND objsubid = 2 AND classid = ANY($1::oid[]) AND objid = hashtext($2)::oid
	AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) AND pid <> pg_backend_pid()`

// Running reports whether any worker serves a source now.
func Running(ctx context.Context, db pg.Querier, source string) (running bool, err error) {
	err = db.QueryRow(ctx, `SELECT EXISTS (SELECT `+lockHolders+`)`, []uint32{presenceLock}, source).Scan(&running)
	return running, err
}

// TakeLease takes a source over. It ends the sessions of the owner before, which may be frozen in a
// transaction, and takes a new lease so that nothing which that owner sends later can commit.
func TakeLease(ctx context.Context, pool *pgxpool.Pool, source string, owner Owner) (*Writer, error) {
	conn, err := pgx.ConnectConfig(ctx, pool.Config().ConnConfig)
	if err != nil {
		return nil, fmt.Errorf("reach the archive: %w", err)
	}
	w := &Writer{Pool: pool, Source: source, presence: conn}
	// The sessions of a process that has just ended take a moment to go.
	schedule := retry.Schedule{First: 50 * time.Millisecond, Longest: 50 * time.Millisecond, Attempts: 20}
	temporary := func(err error) bool { return errors.Is(err, ErrRunning) || pg.Contended(err) }
	if err := schedule.Do(ctx, temporary, func() error { return w.takeLease(ctx, owner) }); err != nil {
		pg.Close(conn)
		return nil, fmt.Errorf("take the lease on source %s: %w", source, err)
	}
	return w, nil
}

func (w *Writer) takeLease(ctx context.Context, owner Owner) error {
	if _, err := w.presence.Exec(ctx, `INSERT INTO pgstow.sources (name) SELECT $1::text
		WHERE NOT EXISTS (SELECT FROM pgstow.sources WHERE name = $1) ON CONFLICT DO NOTHING`, w.Source); err != nil {
		return err
	}
	var last Owner
	err := w.presence.QueryRow(ctx, `SELECT cluster_id, epoch, lease FROM pgstow.sources WHERE name = $1`, w.Source).
		Scan(&last.ClusterID, &last.Epoch, &w.lease)
	if err != nil {
		return err
	}
	if sameCluster := owner.ClusterID != "" && owner.ClusterID == last.ClusterID; sameCluster && last.Epoch > owner.Epoch {
		return ErrFenced
	} else if running, err := Running(ctx, w.presence, w.Source); err != nil {
		return err
	} else if running && !sameCluster {
		return ErrRunning
	}
	if owner.ClusterID == "" {
		owner = last
	}
	return pgx.BeginFunc(ctx, w.presence, func(tx pgx.Tx) error {
		batch := &pgx.Batch{}
		batch.Queue(`SET LOCAL lock_timeout = '1s'`)
		batch.Queue(`SELECT pg_terminate_backend(pid) `+lockHolders, []uint32{fenceLock, presenceLock}, w.Source)
		batch.Queue(`SELECT pg_advisory_lock($1, hashtext($3)), pg_advisory_xact_lock($2, hashtext($3))`, presenceLock, fenceLock, w.Source)
		if err := tx.SendBatch(ctx, batch).Close(); err != nil {
			return err
		}
		err := tx.QueryRow(ctx, `
			UPDATE pgstow.sources SET cluster_id = $2, epoch = $3, lease = lease + 1 WHERE name = $1 AND lease = $4 RETURNING lease`,
			w.Source, owner.ClusterID, owner.Epoch, w.lease).Scan(&w.lease)
		if errors.Is(err, pgx.ErrNoRows) {
			return ErrRunning // Someone took it meanwhile; the next attempt sees who.
		}
		return err
	})
}

// Ping fails once the lease's session has ended: the archive restarted, or someone took over.
func (w *Writer) Ping(ctx context.Context) error {
	if err := w.presence.Ping(ctx); err != nil {
		return fmt.Errorf("lost the archive: %w", err)
	}
	return nil
}

// Close gives the lease up.
func (w *Writer) Close() { pg.Close(w.presence) }

// FenceSQL is a statement that fails once the lease has passed to another, and keeps it from passing until its transaction ends.
func (w *Writer) FenceSQL() string { return w.fenceSQL() }

func (w *Writer) fenceSQL() string {
	return fmt.Sprintf("SELECT pgstow.fence(%s, %d)", pg.Literal(w.Source), w.lease)
}

// Tx is a transaction that commits only under the writer's lease.
type Tx struct {
	pgx.Tx
	Source string
}

// Do runs work in a fenced transaction, and commits it durably.
func (w *Writer) Do(ctx context.Context, work func(*Tx) error) error {
	return pgx.BeginTxFunc(ctx, w.Pool, pgx.TxOptions{BeginQuery: "BEGIN; " + w.fenceSQL()}, func(tx pgx.Tx) error {
		return work(&Tx{tx, w.Source})
	})
}

// Exec runs one statement in a fenced transaction.
func (w *Writer) Exec(ctx context.Context, sql string, args ...any) error {
	return w.Do(ctx, func(tx *Tx) error {
		_, err := tx.Exec(ctx, sql, args...)
		return err
	})
}

// run executes statements that take no parameters, in one round trip.
func (tx *Tx) run(ctx context.Context, statements ...string) error {
	p := pipeline{conn: tx.Conn().PgConn()}
	for _, statement := range statements {
		p.queue(statement)
	}
	return p.flush(ctx)
}

// attempt runs work under a savepoint, and reports false if the server rejected it.
func (tx *Tx) attempt(ctx context.Context, work func() error) (bool, error) {
	err := pgx.BeginFunc(ctx, tx, func(pgx.Tx) error { return work() })
	if pg.Rejected(err) || errors.Is(err, errDeclined) {
		return false, nil
	}
	return err == nil, err
}

// errDeclined undoes an attempt.
var errDeclined = errors.New("declined")
