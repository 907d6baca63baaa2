package worker

import (
	"context"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
)

// verify compares a table's mirror with the source, and its history with the ledger.
func (j *job) verify(ctx context.Context) error {
	family, err := j.family(ctx, everyChild)
	if err != nil {
		return err
	}
	t, repair := family.Tables[0], j.snapshot().Repair
	rows, differing, err := j.mirror.Verify(ctx, t.ID, repair)
	if err != nil {
		return err
	}
	if j.count(true, t.Name, rows); repair {
		j.repaired(t.Name, differing)
	} else if differing > 0 {
		j.differs(differing, "the mirror differs from the source: pgstow verify --repair corrects it")
	}
	off, faults, err := archive.CheckLedger(ctx, j.pool, t)
	if err != nil {
		return err
	}
	j.differs(off, faults...)
	return j.verifyTiered(ctx, t)
}

// differs reports rows that verification found wrong and left so.
func (j *job) differs(rows int64, notes ...string) {
	j.change(func(e *model.Execution) { e.Differences += rows })
	for _, note := range notes {
		j.note("%s", note)
	}
}
