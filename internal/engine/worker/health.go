package worker

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/replication"
)

const healthInterval = 3 * time.Second

// watchHealth raises the alerts about lag and WAL. It has a connection of its own, since those matter
// most while the archive is away and no session runs. Then it also keeps the application's tables writable.
func (w *Worker) watchHealth(ctx context.Context) {
	var (
		source     *replication.Source
		checkpoint archive.Checkpoint
	)
	for retry.Sleep(ctx, healthInterval) == nil {
		if source == nil {
			opened, err := replication.Open(ctx, w.options.Spec.Source)
			if err != nil {
				continue // The session reports that.
			}
			source = opened
			defer source.Close()
		}
		probeCtx, cancel := context.WithTimeout(ctx, healthInterval)
		slot, err := source.Slot(probeCtx)
		if s := w.current.Load(); s != nil {
			if latest, err := archive.ReadCheckpoint(probeCtx, s.pool, w.name()); err == nil {
				checkpoint = latest
			}
		} else if err == nil {
			err = source.UnpublishUnfit(probeCtx)
		}
		cancel()
		if err == nil {
			w.judge(slot, checkpoint)
		}
	}
}

func (w *Worker) judge(slot replication.Slot, checkpoint archive.Checkpoint) {
	held, _, age := lag(slot, checkpoint)
	size := humanize.IBytes(uint64(held)) // It is never negative.
	nearLimit := slot.Room >= 0 && held > slot.Room
	for _, a := range []struct {
		kind    string
		on      bool
		message string
	}{
		{model.AlertWALHeld, held > cmp.Or(w.options.MaxWALHeld, 1<<30) || nearLimit, fmt.Sprintf(
			"the source keeps %s of WAL for pgstow: bring the mirror back, or run pgstow teardown before the source's disk fills", size)},
		{model.AlertLag, age > cmp.Or(w.options.MaxLag, 5*time.Minute), fmt.Sprintf("the mirror is %s behind the source", age.Round(time.Second))},
		{model.AlertRemovalHeld, checkpoint.RemovalHeld != "", checkpoint.RemovalHeld},
	} {
		if a.on {
			w.raise(a.kind, model.Error, "", a.message)
		} else {
			w.resolve(a.kind, "")
		}
	}
}
