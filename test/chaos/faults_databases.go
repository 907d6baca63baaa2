//go:build unix

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

func (w *world) cutSource(context.Context) error {
	w.toSource[w.primary].cut()
	return nil
}

func (w *world) cutArchive(context.Context) error {
	w.toArchive.cut()
	return nil
}

// stallArchive ends in a cut half the time, which loses the answers to commits that went through.
func (w *world) stallArchive(ctx context.Context) error {
	w.toArchive.stall(everyone)
	defer w.toArchive.stall()
	if w.linger(ctx, 1500*time.Millisecond); w.random.IntN(2) == 0 {
		w.toArchive.cut()
	}
	return nil
}

func (w *world) crash(ctx context.Context, server *pgserver.Server) error {
	if err := server.Crash(); err != nil {
		return err
	}
	w.linger(ctx, 300*time.Millisecond)
	return server.Start(ctx)
}

// openGap starts excusing deleted rows, and makes sure that the mirror has all earlier deletes.
func (w *world) openGap(ctx context.Context) error {
	w.app.setGap(true)
	return w.recovered(ctx)
}

func (w *world) closeGap(ctx context.Context) error {
	err := w.recovered(ctx)
	w.app.setGap(false)
	return err
}

// loseSlot first stalls the archive, so that the slot takes undelivered changes with it.
func (w *world) loseSlot(ctx context.Context) error {
	if err := w.openGap(ctx); err != nil {
		return err
	}
	w.linger(ctx, time.Second)
	w.toArchive.stall(everyone)
	w.linger(ctx, 300*time.Millisecond)
	err := until(ctx, "the slot is dropped", noComplaint(w.sourceDB, `
		SELECT CASE WHEN count(pg_drop_replication_slot(slot_name)) = 0 THEN 'there is no slot' END
		FROM pg_replication_slots WHERE NOT temporary AND coalesce(pg_terminate_backend(active_pid, 1000), true)`))
	w.toArchive.cut()
	w.toArchive.stall()
	return cmp.Or(err, w.closeGap(ctx))
}

// promote switches over to a standby, which has no slot. The old primary sends it all its WAL
// before it stops, and pgstow must not keep it from stopping.
func (w *world) promote(ctx context.Context) error {
	standby, err := w.source.Standby(ctx, nil)
	if err != nil {
		return err
	}
	old := w.source
	defer old.Close()
	w.source = standby
	w.toSource[1-w.primary].leadTo(standby.Addr())
	if err := w.openGap(ctx); err != nil {
		return err
	}
	streaming := noComplaint(w.sourceDB, `SELECT CASE WHEN count(*) = 0 THEN 'none' END FROM pg_stat_replication WHERE application_name = 'standby' AND state = 'streaming'`)
	if err := until(ctx, "the standby streams", streaming); err != nil {
		return err
	}
	if err := errors.Join(old.Stop(), standby.Promote(ctx)); err != nil {
		return err
	}
	w.toSource[w.primary].leadTo("")
	w.ownLink.leadTo(standby.Addr())
	w.primary = 1 - w.primary
	return w.closeGap(ctx)
}

// damageMirror alters rows in the mirror a little before they are due. Only verification can notice.
func (w *world) damageMirror(ctx context.Context) error {
	if err := w.recovered(ctx); err != nil {
		return err
	}
	planted, err := w.plant(ctx, 3)
	if err = cmp.Or(err, w.mirrored(ctx)); err != nil {
		return err
	}
	return until(ctx, "the mirror is damaged", func(ctx context.Context) error {
		var live string
		if err := w.archiveDB.QueryRow(ctx, "SELECT live_table FROM pgstow.tables WHERE table_name = 'events'").Scan(&live); err != nil {
			return err
		}
		// A row that is already due may be verified and on its way, and damage to it is past noticing.
		_, err := w.archiveDB.Exec(ctx, fmt.Sprintf("UPDATE %s SET v = 'damaged' WHERE %s AND at > clock_timestamp() - interval '59 min 59 s'", live, planted))
		return err
	})
}
