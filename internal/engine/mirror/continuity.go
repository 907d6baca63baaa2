package mirror

import (
	"context"
	"fmt"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/replication"
)

// Mismatch says why a source must not be mirrored into an archive at all, or is nil.
func Mismatch(name string, checkpoint archive.Checkpoint, id replication.Identity, slot replication.Slot) *catalog.Problem {
	// A database that was only renamed still has its slot and its publication.
	renamed := slot.Exists && slot.Publication != "" && slot.Publication == checkpoint.Publication
	switch {
	case checkpoint.SystemID != "" && (checkpoint.SystemID != id.SystemID || checkpoint.Database != id.Database && !renamed):
		return catalog.Refuse("other_source",
			"give this source another name; or, if it is the same database upgraded or moved, run pgstow accept --source "+name+" --yes",
			"the archive holds the history of another source named %s: database %s on system %s, not %s on %s",
			name, checkpoint.Database, checkpoint.SystemID, id.Database, id.SystemID)
	case checkpoint.Generation == 0 && slot.Exists:
		return catalog.Refuse("other_archive",
			"check the archive's URL; or, if that archive is gone for good, run pgstow teardown --source "+name+" --yes",
			"source %s already has a pgstow replication slot, which belongs to another archive", name)
	}
	return nil
}

// gap is a reason why the stream cannot go on from the checkpoint.
type gap struct {
	reason string
	// missing says what may have been lost. Removal then waits for an admin.
	missing string
	rewound bool
}

// facts is what a session finds when it starts.
type facts struct {
	checkpoint archive.Checkpoint
	// stored is how far the store says that the archive had come.
	stored model.ArchivePosition
	id     replication.Identity
	slot   replication.Slot
	// diverged is set when the source's WAL before the checkpoint is not what the archive applied.
	diverged bool
	origin   string
}

func (f facts) gap() gap {
	c := f.checkpoint
	behindStore := c.Generation < f.stored.Generation || c.Generation == f.stored.Generation && c.LSN < f.stored.LSN
	slotAhead := c.LSN != 0 && f.slot.Confirmed > c.LSN
	switch {
	case f.diverged || c.Changed != 0 && !f.id.Reaches(c.Timeline, c.Changed):
		return gap{reason: "the source was restored to an earlier time", rewound: true,
			missing: "the source may lack what was written to it after its backup (the archive keeps those rows as deleted), and rows removed since then are back"}
	case behindStore || slotAhead && c.Origin != f.origin:
		since := "its backup"
		if c.AppliedAt != nil {
			since = c.AppliedAt.UTC().Format("2006-01-02 15:04:05 UTC")
		}
		return gap{reason: "the archive was restored from an older backup",
			missing: "rows that left the source after " + since + " may be missing from the archive, or be marked deleted"}
	case c.LSN == 0:
		return gap{reason: "the replication slot is new"}
	case !f.slot.Exists:
		return gap{reason: "the replication slot is gone"}
	case f.slot.Invalidated:
		return gap{reason: "the replication slot was invalidated"}
	case slotAhead:
		return gap{reason: "someone else advanced the replication slot"}
	case !f.id.Reaches(c.Timeline, c.LSN):
		return gap{reason: "the source's WAL no longer reaches the replication slot's position"}
	case f.slot.Publication != c.Publication:
		return gap{reason: "the publication was dropped or edited"}
	}
	return gap{}
}

func (m *Mirror) gather(ctx context.Context) (f facts, err error) {
	f.stored = m.ArchivePosition
	if f.checkpoint, err = archive.ReadCheckpoint(ctx, m.Archive.Pool, m.Archive.Source); err != nil {
		return f, err
	}
	if f.origin, err = archive.Origin(ctx, m.Archive.Pool); err != nil {
		return f, err
	}
	if f.id, err = m.Source.Identify(ctx); err != nil {
		return f, err
	}
	f.slot, err = m.Source.Slot(ctx)
	return f, err
}

// diverged finds out whether a source was put back from a copy of its disk, slot and all, and has since written
// past the checkpoint. Its positions then look right, so the WAL that the slot still holds is read again: the last
// change in it must be the last that the archive applied.
func (m *Mirror) diverged(ctx context.Context, f facts) (bool, error) {
	c := f.checkpoint
	if f.slot.Confirmed >= c.LSN {
		return false, nil
	}
	records, err := archive.Tables(ctx, m.Archive.Pool, m.Archive.Source)
	if err != nil {
		return false, err
	}
	tables := map[uint32]bool{}
	for _, t := range records {
		tables[t.Shape.OID] = true
	}
	last, err := m.Source.LastCommit(ctx, c.LSN, tables, c.LastCommit)
	return last > c.Changed || c.LastCommit >= f.slot.Confirmed && last != c.LastCommit, err
}

// resume sets m.start to a checkpoint that the slot continues from.
func (m *Mirror) resume(ctx context.Context) error {
	f, err := m.gather(ctx)
	if err != nil {
		return err
	}
	if problem := Mismatch(m.Archive.Source, f.checkpoint, f.id, f.slot); problem != nil {
		return problem
	}
	if f.gap().reason == "" {
		if f.diverged, err = m.diverged(ctx, f); err != nil {
			return err
		}
	}
	r := f.gap()
	m.start = f.checkpoint
	m.start.SystemID, m.start.Database, m.start.Timeline, m.start.Origin = f.id.SystemID, f.id.Database, f.id.Timeline, f.origin
	if r.reason != "" {
		if err := m.newSlot(ctx, r); err != nil {
			return err
		}
	}
	return m.Archive.Do(ctx, func(tx *archive.Tx) error { return tx.SaveCheckpoint(ctx, m.start) })
}

// newSlot replaces the slot and the publication. Every table is first marked for a reconcile, durably.
func (m *Mirror) newSlot(ctx context.Context, r gap) error {
	if m.start.LSN != 0 || r.missing != "" {
		m.Log.Warn("making a new slot and reconciling every table", "because", r.reason)
	}
	m.start.LSN, m.start.LastCommit, m.start.Generation = 0, 0, max(m.start.Generation, m.ArchivePosition.Generation)+1
	if r.rewound {
		m.start.Changed = 0
	}
	if r.missing != "" {
		m.start.RemovalHeld = fmt.Sprintf("%s: %s. Nothing is removed or purged until an admin runs pgstow accept --source %s --yes",
			r.reason, r.missing, m.Archive.Source)
	}
	err := m.Archive.Do(ctx, func(tx *archive.Tx) error {
		return Break(ctx, tx, m.start, func(t *archive.Table) {
			t.Rewound = t.Rewound || r.rewound
			if t.State == model.Mirroring || t.State == model.Copying {
				markForReconcile(t, r.reason)
			}
		})
	})
	if err != nil {
		return err
	}
	if err := m.Source.Drop(ctx); err != nil {
		return err
	}
	m.Log.Info("creating the replication slot, which waits for the source's open transactions", "slot", m.Source.Name)
	report := func(names string) {
		reason := "the replication slot cannot be made until these end: " + names
		m.Log.Warn(reason)
		m.Alerts.Raise(model.Alert{Kind: model.AlertMirrorDown, Source: m.Archive.Source, Severity: model.Error, Message: reason})
		_ = m.Archive.RecordStreamError(ctx, reason) // It is only for status.
	}
	if err := explainWait(ctx, m.Source.OpenTransactions, report, func() error { return m.Source.Create(ctx) }); err != nil {
		return err
	}
	crashpoint.Hit("slot.created")
	slot, err := m.Source.Slot(ctx)
	m.start.LSN, m.start.Publication = slot.Confirmed, slot.Publication
	return err
}

// Break saves a checkpoint that no slot continues from, together with what that means for each table.
func Break(ctx context.Context, tx *archive.Tx, checkpoint archive.Checkpoint, mark func(*archive.Table)) error {
	tables, err := archive.Tables(ctx, tx, tx.Source)
	if err != nil {
		return err
	}
	for _, t := range tables {
		mark(&t)
		if err := tx.Save(ctx, t); err != nil {
			return err
		}
	}
	return tx.SaveCheckpoint(ctx, checkpoint)
}
