package retention

import (
	"context"
	"errors"
	"fmt"
	"slices"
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

// batch is some candidates, and the one transaction on the source that deletes them. It reads and verifies them before
// that transaction begins, so it holds no lock while it waits for the archive.
type batch struct {
	*Removal
	conn       *pgconn.PgConn
	candidates []candidate
	// xid is zero until the transaction has begun.
	xid, lsn uint64
	backstop backstop
	// opened and deleted hold each member's rows: those recorded in the archive, and those that went.
	opened, deleted map[uint32][]rowset.Row
	// recorded and cleared are the same for the pointers under unlink.
	recorded, cleared []pointer
	// gone lists the handles of the rows of the policy's own table that went.
	gone []rowset.ID
	// found is what the batch adds to the pass's outcome, if it is not tried again.
	found Outcome
	// waits is what it adds to the pass's rows that wait for others.
	waits waitingRows
	// locked is when it got its turn to take locks.
	locked time.Time
	tagged bool
	// tally is set in a preview, which only reads.
	tally *tally
}

// transact runs work on a batch and commits it. It reports false if the batch gave up.
func (r *Removal) transact(ctx context.Context, candidates []candidate, work func(*batch, context.Context) error) (done bool, err error) {
	conn, err := r.Source.Pool.Acquire(ctx)
	if err != nil {
		return false, fmt.Errorf("reach the source to remove rows of %s: %w", r.Family.Root().Name, err)
	}
	defer conn.Release()
	b := &batch{Removal: r, conn: conn.Conn().PgConn(), candidates: candidates, found: Outcome{Suspects: map[uint32][]rowset.ID{}}}
	err = work(b, ctx)
	// A stop lets the transaction end, so that the archive's record does not have to be recovered.
	ending, cancel := context.WithTimeout(context.WithoutCancel(ctx), 30*time.Second)
	defer cancel()
	endErr := b.end(ending, err == nil)
	if !b.locked.IsZero() {
		r.Pace.Rest(ctx, b.xid, len(candidates), time.Since(b.locked))
		r.deleting.Unlock()
	}
	if endErr != nil {
		return false, errors.Join(err, endErr)
	}
	if err != nil {
		b.deleted, b.cleared = nil, nil
		if trimErr := b.trim(ending); errors.Is(err, errGiveUp) {
			return false, trimErr
		}
		return false, err
	}
	b.report()
	return true, b.trim(ending)
}

// end commits or rolls back the transaction, if one has begun.
func (b *batch) end(ctx context.Context, commit bool) error {
	if b.conn.TxStatus() == 'I' {
		return nil
	}
	if b.tagged {
		defer b.origin.Untag(ctx, b.conn)
	}
	if !commit {
		return b.conn.Exec(ctx, "ROLLBACK").Close()
	}
	crashpoint.Hit("remove.before_commit")
	began := time.Now()
	if err := b.conn.Exec(ctx, "COMMIT").Close(); err != nil {
		return fmt.Errorf("commit the removal of rows of %s: %w", b.Family.Root().Name, err)
	}
	b.Pace.committed(time.Since(began))
	crashpoint.Hit("remove.after_commit")
	return nil
}

// giveUpOnLock turns a lock wait that ran out into a reason to try the rows another way.
func giveUpOnLock(err error) error {
	if pg.Contended(err) {
		return errGiveUp
	}
	return err
}

// refusedByRow reports whether a DELETE failed for what one of its rows set off: an error raised inside a trigger,
// a trigger that changed a row which was about to go, or a child row that a trigger kept.
func refusedByRow(err error) bool {
	const triggeredChange, foreignKeyViolation = "27000", "23503"
	pgErr, fromServer := errors.AsType[*pgconn.PgError](err)
	if !fromServer {
		return false
	}
	serverTrouble := slices.Contains([]string{"08", "40", "53", "57", "58", "XX"}, pgErr.Code[:2])
	return pgErr.Code == triggeredChange || pgErr.Code == foreignKeyViolation || pgErr.Where != "" && !serverTrouble
}

// giveUpOnRow is giveUpOnLock for a DELETE, which a single row can make fail too. That row then stays, and the outcome says why.
func (b *batch) giveUpOnRow(err error) error {
	if pg.Contended(err) || !refusedByRow(err) {
		return giveUpOnLock(err)
	}
	if len(b.candidates) == 1 {
		// The message is left out, since a trigger may put the row's values in it.
		b.note("some rows stay because the source refuses to delete them, with SQLSTATE %s: its log has the trigger's message", pg.Code(err))
	}
	return errGiveUp
}

// begin starts the transaction and takes its id, so that the archive's record can name it.
func (b *batch) begin(ctx context.Context) error {
	results, err := b.conn.Exec(ctx, `
		BEGIN ISOLATION LEVEL READ COMMITTED;
		SET LOCAL idle_in_transaction_session_timeout = '2min';
		SELECT pg_current_xact_id(), pg_current_wal_lsn() - '0/0'`).ReadAll()
	if err != nil {
		return fmt.Errorf("begin to remove rows of %s: %w", b.Family.Root().Name, err)
	}
	row := results[2].Rows[0]
	if b.xid, err = strconv.ParseUint(string(row[0]), 10, 64); err != nil {
		return err
	}
	if b.lsn, err = strconv.ParseUint(string(row[1]), 10, 64); err != nil {
		return err
	}
	b.backstop, err = readCounters(ctx, b.conn)
	return err
}

// record begins the transaction, and notes in the archive the rows that it may delete and the pointers that it may clear.
func (b *batch) record(ctx context.Context, rows map[uint32][]rowset.Row, pointers []pointer) error {
	if err := b.begin(ctx); err != nil {
		return err
	}
	var batches []archive.Batch
	for oid, some := range rows {
		if len(some) > 0 {
			batches = append(batches, archive.Batch{TableID: b.Tables[oid].ID, XID: b.xid, LSN: b.lsn, Rows: some, Unlinked: storedPointers(pointers, oid)})
		}
	}
	b.opened, b.recorded = rows, pointers
	if err := b.Archive.OpenBatches(ctx, batches); err != nil {
		return fmt.Errorf("record a batch of %s in the archive: %w", b.Family.Root().Name, err)
	}
	crashpoint.Hit("remove.opened")
	return nil
}

// takeTurn waits for the batch's turn to hold locks, and for its permission. From here on nothing is
// asked of the archive, and the server ends the transaction if pgstow freezes.
func (b *batch) takeTurn(ctx context.Context, lockWait string) error {
	b.deleting.Lock()
	err := b.Gate(ctx)
	if b.locked = time.Now(); err != nil {
		return err
	}
	sql := "SET LOCAL idle_in_transaction_session_timeout = '5s'; SET LOCAL lock_timeout = " + pg.Literal(lockWait) + "; "
	if b.tagged = b.origin != nil; b.tagged {
		sql += b.origin.TagSQL() + "; "
	}
	return b.conn.Exec(ctx, sql+b.Source.MarkSQL()).Close()
}

// confirm makes the last checks, under the locks that the batch now holds: that the plan still describes
// the tables, and that the server did just what was verified. Deferred triggers fire first, so that they count.
func (b *batch) confirm(ctx context.Context) error {
	results, err := b.conn.Exec(ctx, "SET CONSTRAINTS ALL IMMEDIATE; "+b.Family.FingerprintSQL(b.Source.Name)).ReadAll()
	if err != nil {
		return b.giveUpOnRow(err)
	}
	if string(results[1].Rows[0][0]) != b.Fingerprint {
		return ErrChanged
	}
	expected := map[uint32]counted{}
	for oid, rows := range b.deleted {
		expected[oid] = counted{name: b.Family.Member(oid).Name.String(), changes: changes{deleted: int64(len(rows))}}
	}
	for _, p := range b.cleared {
		table := expected[p.Link.OID]
		table.name = p.Link.Table.String()
		table.updated++
		expected[p.Link.OID] = table
	}
	if err := b.backstop.check(ctx, b.conn, expected, b.Family.Policy.AllowDeleteTriggers); err != nil {
		return err
	}
	return b.Pace.lookForHarm(ctx, b.conn)
}

func (b *batch) report() {
	byOverride := map[int32]int64{}
	if len(b.Family.Policy.Overrides) > 0 {
		gone := setOf(b.gone)
		for _, c := range b.candidates {
			if gone[c.handle] {
				byOverride[c.override]++
			}
		}
	}
	b.count(func(o *Outcome) {
		o.Removed += int64(len(b.gone))
		o.Kept += b.found.Kept
		for name, rows := range namedCounts(b.Family.Policy, byOverride) {
			o.Overrides[name] += rows
		}
		for _, p := range b.cleared {
			o.Unlinked[p.key.KeyName().String()]++
		}
		for oid, ids := range b.found.Suspects {
			o.Suspects[oid] = append(o.Suspects[oid], ids...)
		}
		for oid, rows := range b.deleted {
			b.Removed(b.Family.Member(oid), int64(len(rows)))
		}
		b.waiting.add(b.waits, b.gone)
	})
}

func setOf(ids []rowset.ID) map[rowset.ID]bool {
	set := make(map[rowset.ID]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	return set
}

// trim takes out of the archive's record the rows that stayed after all, and the pointers that were not cleared.
func (b *batch) trim(ctx context.Context) error {
	for oid, rows := range b.opened {
		cleared := storedPointers(b.cleared, oid)
		if len(b.deleted[oid]) == len(rows) && len(cleared) == len(storedPointers(b.recorded, oid)) {
			continue
		}
		if err := b.Archive.TrimBatch(ctx, archive.Batch{TableID: b.Tables[oid].ID, XID: b.xid, Rows: b.deleted[oid], Unlinked: cleared}); err != nil {
			return fmt.Errorf("%s: %w", b.Tables[oid].Name, err)
		}
	}
	return nil
}

// kept tells which of a member's rows a restore protects.
func (b *batch) kept(ctx context.Context, oid uint32, ids []rowset.ID) (map[rowset.ID]bool, error) {
	if !b.hasKept[oid] {
		return map[rowset.ID]bool{}, nil
	}
	return archive.Kept(ctx, b.Archive.Pool, b.Tables[oid], ids)
}
