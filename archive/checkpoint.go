package archive

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/pg"
)

// Checkpoint is how far a source's stream has been applied, and to which database and slot that belongs.
type Checkpoint struct {
	// SystemID is empty for a source that the archive has not met yet.
	SystemID, Database string
	Timeline           int32
	// Generation grows each time that the slot is made anew.
	Generation int64
	// LSN is zero while there is no slot to continue from. Changed is the last commit that touched a mirrored table.
	LSN, Changed uint64
	// AppliedAt is the source's time at LSN.
	AppliedAt   *time.Time
	Publication string
	// Origin is the archive's own identity and timeline when the source last got a new lease.
	Origin string
	// RemovalHeld says why nothing is removed until an admin accepts it.
	RemovalHeld string
	// LastCommit is where the commit record of the last transaction that changed a mirrored table begins, if that is known.
	LastCommit uint64
	// Idle is how long ago the checkpoint last moved or was found current. StreamError says why the stream stopped or waits.
	Idle        time.Duration
	StreamError string
}

// ReadCheckpoint reads a source's checkpoint. It is zero for a source that the archive does not know.
func ReadCheckpoint(ctx context.Context, db pg.Querier, source string) (c Checkpoint, err error) {
	// Commands that only read do not migrate the archive, so the later columns may be absent.
	err = db.QueryRow(ctx, `
		SELECT system_id, database_name, timeline, generation, lsn, changed_lsn, applied_at, publication, archive_origin, removal_held,
		       coalesce((later ->> 'last_commit_lsn')::bigint, 0), coalesce(now() - (later ->> 'advanced_at')::timestamptz, '0'),
		       coalesce(later ->> 'stream_error', '')
		FROM pgstow.sources s, to_jsonb(s) AS later WHERE name = $1`, source).
		Scan(&c.SystemID, &c.Database, &c.Timeline, &c.Generation, &c.LSN, &c.Changed, &c.AppliedAt, &c.Publication, &c.Origin, &c.RemovalHeld,
			&c.LastCommit, &c.Idle, &c.StreamError)
	if err != nil && !errors.Is(err, pgx.ErrNoRows) {
		return c, fmt.Errorf("read the checkpoint: %w", err)
	}
	return c, nil
}

// SaveCheckpoint replaces the checkpoint. While the stream runs, Applier.Commit moves it instead.
func (tx *Tx) SaveCheckpoint(ctx context.Context, c Checkpoint) error {
	_, err := tx.Exec(ctx, `
		UPDATE pgstow.sources
		SET system_id = $2, database_name = $3, timeline = $4, generation = $5, lsn = $6, changed_lsn = $7,
		    publication = $8, archive_origin = $9, removal_held = $10, last_commit_lsn = $11, advanced_at = now()
		WHERE name = $1`, tx.Source, c.SystemID, c.Database, c.Timeline, c.Generation, c.LSN, c.Changed, c.Publication, c.Origin, c.RemovalHeld, c.LastCommit)
	if err != nil {
		return fmt.Errorf("save the checkpoint: %w", err)
	}
	return nil
}

// Origin names the archive server's identity and timeline, which a restore or a promotion changes.
func Origin(ctx context.Context, db pg.Querier) (origin string, err error) {
	err = db.QueryRow(ctx, `
		SELECT concat(system_identifier, ':', left(pg_walfile_name(pg_current_wal_lsn()), 8), ':', d.oid)
		FROM pg_control_system(), pg_database d WHERE datname = current_database()`).Scan(&origin)
	if pg.Rejected(err) {
		return "", nil // Some managed services withhold pg_control_system.
	}
	return origin, err
}

// Exists reports whether pgstow has ever set an archive database up, without doing so.
func Exists(ctx context.Context, db pg.Querier) (exists bool, err error) {
	err = db.QueryRow(ctx, `SELECT to_regclass('pgstow.mirrors') IS NOT NULL`).Scan(&exists)
	return exists, err
}

// Heartbeat records that the checkpoint, if it is still at lsn, was the end of the source's WAL at a time.
func (w *Writer) Heartbeat(ctx context.Context, lsn uint64, at time.Time) error {
	return w.Exec(ctx, `UPDATE pgstow.sources SET applied_at = $3, advanced_at = now(), stream_error = '' WHERE name = $1 AND lsn = $2`, w.Source, lsn, at)
}

// RecordStreamError records why the stream has stopped or waits. That stands until the checkpoint moves.
func (w *Writer) RecordStreamError(ctx context.Context, reason string) error {
	return w.Exec(ctx, `UPDATE pgstow.sources SET stream_error = $2 WHERE name = $1`, w.Source, strings.ToValidUTF8(reason, "?"))
}

// SaveReason records why a table is in its state, and leaves the rest of its record alone.
func (w *Writer) SaveReason(ctx context.Context, t Table, reason string) error {
	return t.failed("record the state of", w.Exec(ctx, `UPDATE pgstow.mirrors SET reason = $2 WHERE id = $1`, t.ID, reason))
}

// Accept lets removal go on after a restored source or archive has stopped it. It needs no lease.
func Accept(ctx context.Context, url, source string) error {
	conn, err := pg.Connect(ctx, url, nil)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	_, err = conn.Exec(ctx, `UPDATE pgstow.sources SET removal_held = '' WHERE name = $1`, source)
	return err
}
