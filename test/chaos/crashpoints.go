//go:build unix

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/pgstow/pgstow/internal/core/crashpoint"
)

// tryCrashPoints has the daemon die at each named point in turn. The list starts with the first copy.
func (w *world) tryCrashPoints(ctx context.Context) error {
	m := w.members[0]
	for _, name := range crashpoint.Names {
		log.Print("crash point ", name)
		if err := w.crashAt(ctx, m, name); err != nil {
			return fmt.Errorf("crash point %s: %w", name, err)
		}
	}
	return m.start(ctx)
}

func (w *world) crashAt(ctx context.Context, m *member, name string) error {
	stage, _, _ := strings.Cut(name, ".")
	if err := m.start(ctx, "PGSTOW_CRASH_AT="+name); err != nil {
		return err
	}
	// What provokes the crash may be left waiting for the daemon that it has killed.
	provoking, stop := context.WithCancel(ctx)
	provoked := make(chan error, 1)
	go func() { provoked <- w.provoke(provoking, stage) }()
	select {
	case <-m.exited:
	case <-time.After(patience):
	}
	stop()
	err := <-provoked
	if text, _ := os.ReadFile(strings.TrimSuffix(m.config, "yaml") + "log"); !strings.Contains(string(text), "crash point "+name+"\n") {
		return errors.Join(errors.New("the daemon did not die there"), err)
	}
	if stage == "slot" || stage == "copy" {
		return nil // The next point needs the copy unfinished.
	}
	if err := cmp.Or(m.start(ctx), w.closeGap(ctx)); err != nil {
		return err
	}
	m.end(syscall.SIGTERM)
	return nil
}

// provoke causes the work of a stage. The writers already cause copying, applying and removing.
func (w *world) provoke(ctx context.Context, stage string) error {
	switch stage {
	case "repair":
		return w.damageMirror(ctx)
	case "partition":
		return w.addPartition(ctx)
	case "purge":
		return w.onSource(ctx, "INSERT INTO scraps (id, at) VALUES ($1, '2001-01-01') ON CONFLICT DO NOTHING", w.app.serial.Add(1))
	case "restore":
		planted, err := w.plant(ctx, -60)
		archived := noComplaint(w.archiveDB, "SELECT CASE WHEN count(*) < $1 THEN 'not yet' END FROM app.events WHERE _stow_state = 'archived' AND "+planted, plantedRows)
		if err = cmp.Or(err, until(ctx, "the rows are archived", archived)); err != nil {
			return err
		}
		_, err = w.members[0].command(ctx, "restore", "--table", "events", "--where", planted, "--keep", "1s")
		return err
	}
	return nil
}
