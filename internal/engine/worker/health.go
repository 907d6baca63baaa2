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

// watchHealth raises the alerts about lag and WAL. Those matter most while the archive is away and no session
// runs. Then it connects to the source itself, and also keeps the application's tables writable.
func (w *Worker) watchHealth(ctx context.Context) {
	var checkpoint archive.Checkpoint
	for retry.Sleep(ctx, healthInterval) == nil {
		if slot, err := w.probeHealth(ctx, &checkpoint); err == nil { // The session reports a source that does not answer.
			w.judge(slot, checkpoint)
		}
	}
}

// probeHealth reads the slot, and updates checkpoint if the archive answers.
func (w *Worker) probeHealth(ctx context.Context, checkpoint *archive.Checkpoint) (replication.Slot, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*healthInterval)
	defer cancel()
	if s := w.current.Load(); s != nil {
		slot, err := s.source.Slot(ctx)
		if latest, err := archive.ReadCheckpoint(ctx, s.pool, w.name()); err == nil {
			*checkpoint = latest
		}
		return slot, err
	}
	source, err := replication.Open(ctx, w.options.Spec.Source)
	if err != nil {
		return replication.Slot{}, err
	}
	defer source.Close()
	slot, err := source.Slot(ctx)
	if err != nil {
		return slot, err
	}
	return slot, source.UnpublishUnfit(ctx)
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
