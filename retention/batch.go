package retention

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// errGiveUp rolls a batch back, so that its rows can be tried another way.
var errGiveUp = errors.New("the batch cannot go as it is")

// batch is one deleting transaction on the source. It takes its id before it asks the archive
// anything, so that the archive's record names it; it takes no row lock until that is over.
type batch struct {
	*Removal
	conn     *pgconn.PgConn
	xid, lsn uint64
	// opened and deleted hold each member's rows: those recorded in the archive, and those that went.
	opened, deleted map[uint32][]rowset.Row
	// found is what the batch adds to the pass's outcome, if it is not tried again.
	found Outcome
	// locked is when it began to take locks.
	locked time.Time
	// tally is set in a preview, which only reads.
	tally *tally
}

// transact runs work in a batch and commits it. It reports false if the batch gave up.
func (r *Removal) transact(ctx context.Context, work func(*batch) error) (done bool, err error) {
	conn, err := r.Source.Pool.Acquire(ctx)
	if err != nil {
		return false, err
	}
	defer conn.Release()
	b := &batch{Removal: r, conn: conn.Conn().PgConn(), found: Outcome{Suspects: map[uint32][]rowset.ID{}}}
	if err = b.begin(ctx); err == nil {
		err = work(b)
	}
	end := "ROLLBACK"
	if err == nil {
		crashpoint.Hit("remove.before_commit")
		end = "COMMIT"
	}
	// A stop lets the transaction end, so that the archive's record need not be left in doubt.
	ending, cancel := context.WithTimeout(context.WithoutCancel(ctx), 30*time.Second)
	defer cancel()
	endErr := b.conn.Exec(ending, end).Close()
	if !b.locked.IsZero() {
		r.Pace.Rest(ctx, b.xid, len(b.opened[r.Family.Root().OID]), time.Since(b.locked))
		r.deleting.Unlock()
	}
	switch {
	case endErr != nil:
		return false, errors.Join(err, endErr)
	case err == nil:
		crashpoint.Hit("remove.after_commit")
		b.report()
		return true, b.trim(ending)
	}
	b.deleted = nil
	if trimErr := b.trim(ending); errors.Is(err, errGiveUp) {
		return false, trimErr
	}
	return false, err
}

// giveUpOnLock turns a lock wait that ran out into a reason to try the rows another way.
func giveUpOnLock(err error) error {
	if pg.Contended(err) {
		return errGiveUp
	}
	return err
}

func (b *batch) begin(ctx context.Context) error {
	results, err := b.conn.Exec(ctx, `
		BEGIN ISOLATION LEVEL READ COMMITTED;
		SET LOCAL idle_in_transaction_session_timeout = '2min';
		SELECT pg_current_xact_id(), pg_current_wal_lsn() - '0/0'`).ReadAll()
	if err != nil {
		return err
	}
	row := results[2].Rows[0]
	if b.xid, err = strconv.ParseUint(string(row[0]), 10, 64); err == nil {
		b.lsn, err = strconv.ParseUint(string(row[1]), 10, 64)
	}
	return err
}

// open records the rows that may be deleted, and then waits for the batch's turn and its permission.
// From here on nothing is asked of the archive, and the server ends the transaction if pgstow freezes.
func (b *batch) open(ctx context.Context, rows map[uint32][]rowset.Row, lockWait string) error {
	var batches []archive.Batch
	for oid, some := range rows {
		batches = append(batches, archive.Batch{TableID: b.Tables[oid].ID, XID: b.xid, LSN: b.lsn, Rows: some})
	}
	b.opened = rows
	if err := b.Archive.OpenBatches(ctx, batches); err != nil {
		return fmt.Errorf("record a batch in the archive: %w", err)
	}
	crashpoint.Hit("remove.opened")
	b.deleting.Lock()
	err := b.Gate(ctx)
	if b.locked = time.Now(); err != nil {
		return err
	}
	return b.conn.Exec(ctx, fmt.Sprintf("SET LOCAL idle_in_transaction_session_timeout = '5s'; SET LOCAL lock_timeout = %s; %s",
		pg.Literal(lockWait), b.Source.MarkSQL())).Close()
}

// unchanged checks, under the locks that the batch now holds, that the plan still describes the tables.
func (b *batch) unchanged(ctx context.Context) error {
	var fingerprint string
	err := rowset.Scan(ctx, b.conn, b.Family.FingerprintSQL(b.Source.Name), nil, func(values [][]byte) { fingerprint = string(values[0]) })
	if err == nil && fingerprint != b.Fingerprint {
		return ErrChanged
	}
	return err
}

func (b *batch) report() {
	b.count(func(o *Outcome) {
		o.Removed += int64(len(b.deleted[b.Family.Root().OID]))
		o.Kept += b.found.Kept
		for oid, ids := range b.found.Suspects {
			o.Suspects[oid] = append(o.Suspects[oid], ids...)
		}
		for oid, rows := range b.deleted {
			b.Removed(b.Family.Member(oid), int64(len(rows)))
		}
	})
}

// trim takes out of the archive's record the rows that stayed after all.
func (b *batch) trim(ctx context.Context) error {
	for oid, rows := range b.opened {
		if len(b.deleted[oid]) < len(rows) {
			if err := b.Archive.TrimBatch(ctx, archive.Batch{TableID: b.Tables[oid].ID, XID: b.xid, Rows: b.deleted[oid]}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *batch) kept(ctx context.Context, oid uint32, ids []rowset.ID) (map[rowset.ID]bool, error) {
	if !b.hasKept[oid] {
		return map[rowset.ID]bool{}, nil
	}
	return archive.Kept(ctx, b.Archive.Pool, b.Tables[oid], ids)
}
