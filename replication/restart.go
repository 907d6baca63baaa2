package replication

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/pg"
)

// Whoever opens a slot reads the WAL again from its restart point, and a walsender pays a system call
// for each record even then. A restart point can only be a record of the running transactions, which
// the server logs every 15 seconds. Left at that, the walsender that follows a catch-up would spend
// longer on the backlog than the catch-up did.

// markRestart has the server log such a record now. Creating a slot does that, and needs no superuser.
// The creation then waits for open transactions, so it is left to run, until the function returned is called.
func (st *stream) markRestart(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = st.Pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error { // Failing costs only time.
			_, err := conn.Exec(ctx, `
				SELECT pg_drop_replication_slot(made.slot_name)
				FROM (SELECT set_config('lock_timeout', '0', true) AS patience OFFSET 0) AS s,
				     pg_create_logical_replication_slot($1 || '_' || patience || 'r', 'pgoutput', true) AS made`, st.Name)
			return err
		})
	}()
	select {
	case <-done:
	case <-time.After(30 * time.Millisecond):
	}
	return func() {
		cancel()
		<-done
	}
}

func advanceSlot(ctx context.Context, db pg.Querier, slot string, lsn uint64) error {
	_, err := db.Exec(ctx, `SELECT pg_replication_slot_advance($1, $2)`, slot, lsnText(lsn))
	return err
}

// moveSlotAlong frees WAL during a long catch-up, by moving the real slot to what the archive has committed.
// It spends at most a tenth of the time on that.
func (st *stream) moveSlotAlong(ctx context.Context) error {
	for told, pause := st.fill.confirmed.Load(), time.Second; retry.Sleep(ctx, pause) == nil; {
		if now, began := st.fill.confirmed.Load(), time.Now(); now > told {
			if err := advanceSlot(ctx, st.Pool, st.Name, now); err != nil {
				return err
			}
			told, pause = now, max(time.Second, 10*time.Since(began))
		}
	}
	return nil
}

// moveSlotToEnd waits for the archive to commit all that was delivered, and moves the real slot there.
func (st *stream) moveSlotToEnd(ctx context.Context) error {
	if err := st.advance(st.position, time.Time{}, true); err != nil {
		return err
	}
	for st.fill.confirmed.Load() < st.position {
		if err := retry.Sleep(ctx, 2*time.Millisecond); err != nil {
			return err
		}
	}
	// One call takes up only the first restart point that it passes; the second finds the last.
	for range 2 {
		if err := advanceSlot(ctx, st.Pool, st.Name, st.position); err != nil {
			return err
		}
	}
	return nil
}
