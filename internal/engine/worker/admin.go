package worker

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/mirror"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/retention"
)

// noStore is the Control of a command that deletes nothing.
type noStore struct{}

func (noStore) Confirm(context.Context) (model.Spec, error) {
	return model.Spec{}, errors.New("this command has no store")
}
func (noStore) ArchivePosition() model.ArchivePosition                          { return model.ArchivePosition{} }
func (noStore) SetArchivePosition(context.Context, model.ArchivePosition) error { return nil }

// Teardown drops a source's slot and publication, once the archive has all that they can still deliver.
// It fails with ErrRunning while a worker serves the source.
func Teardown(ctx context.Context, spec model.Spec) error {
	// With no policies, the mirror unpublishes every table, applies what is left and recovers open batches.
	s, err := New(Options{Spec: model.Spec{Source: spec.Source}, Control: noStore{}}).connect(ctx, archive.Owner{})
	if err != nil {
		return err
	}
	defer s.close()
	checkpoint, err := archive.ReadCheckpoint(ctx, s.pool, s.name())
	if err != nil {
		return err
	}
	if checkpoint.Generation != 0 {
		if err := s.finishMirror(ctx); err != nil {
			return err
		}
	}
	return errors.Join(s.source.Drop(ctx), pg.DropOrigins(ctx, s.source.Pool, s.source.Name))
}

// finishMirror applies all that the slot has, and records that no slot continues from the checkpoint.
func (s *session) finishMirror(ctx context.Context) error {
	if err := s.mirrorWhile(ctx, func(ctx context.Context, s *session) error { return s.mirror.CatchUp(ctx) }); err != nil {
		return err
	}
	checkpoint, err := archive.ReadCheckpoint(ctx, s.pool, s.name())
	if err != nil {
		return err
	}
	checkpoint.LSN, checkpoint.Generation = 0, checkpoint.Generation+1
	return s.writer.Do(ctx, func(tx *archive.Tx) error { return tx.SaveCheckpoint(ctx, checkpoint) })
}

// Accept records an admin's decision that a restored source or archive, or another server in the source's place,
// is to be trusted from now on.
func Accept(ctx context.Context, spec model.Spec) error {
	v, err := openView(ctx, spec)
	defer v.close()
	if err != nil || v.checkpoint.Generation == 0 {
		return err
	}
	id, err := v.source.Identify(ctx)
	if err != nil {
		return err
	}
	slot, err := v.source.Slot(ctx)
	if err != nil {
		return err
	}
	if mirror.Mismatch(spec.Source.Name, v.checkpoint, id, slot) == nil {
		return archive.Accept(ctx, spec.Source.Archive, spec.Source.Name)
	}
	s, err := New(Options{Spec: spec}).connect(ctx, archive.Owner{})
	if err != nil {
		return err
	}
	defer s.close()
	return s.adoptServer(ctx, v.checkpoint, id.SystemID, id.Database)
}

// adoptServer forgets what only held on the old server: its positions, transaction ids and table OIDs.
func (s *session) adoptServer(ctx context.Context, old archive.Checkpoint, systemID, database string) error {
	tables, err := archive.Tables(ctx, s.pool, s.name())
	if err != nil {
		return err
	}
	for _, t := range tables {
		batches, err := archive.UnclosedBatches(ctx, s.pool, t)
		if err != nil {
			return err
		}
		if t.Shape.OID, err = s.source.OID(ctx, t.Name); err != nil {
			return fmt.Errorf("look for %s on the source: %w", t.Name, err)
		}
		if err := retention.RecoverBatches(ctx, s.source, s.writer, t, batches); err != nil {
			return err
		}
	}
	fresh := archive.Checkpoint{SystemID: systemID, Database: database, Generation: old.Generation + 1}
	return s.writer.Do(ctx, func(tx *archive.Tx) error {
		return mirror.Break(ctx, tx, fresh, func(t *archive.Table) { t.Shape.OID, t.Rewound = 0, true })
	})
}
