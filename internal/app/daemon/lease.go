package daemon

import (
	"cmp"
	"context"
	"fmt"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/raftstore"
)

// lease is one node's ownership of one source at one epoch. It is the worker's view of the store.
type lease struct {
	store  *raftstore.Store
	source string
	owner  registry.Owner
	// unapplied says why the stored policies may not be the ones that are meant, or is nil.
	unapplied func() error
}

// valid fails if the source has passed to another owner or epoch.
func (t lease) valid(r kv.Reader) error {
	owner, err := registry.GetOwner(r, t.source)
	if err == nil && owner != t.owner {
		return fmt.Errorf("source %s has a new owner", t.source)
	}
	return err
}

func (t lease) Confirm(ctx context.Context) (model.Spec, error) {
	state, err := t.store.Read(ctx)
	if err != nil {
		return model.Spec{}, err
	}
	spec, err := registry.Spec(state, t.source)
	return spec, cmp.Or(t.valid(state), t.unapplied(), err)
}

func (t lease) ArchivePosition() model.ArchivePosition {
	position, _ := registry.ArchivePositions.Lookup(t.store.Local(), t.source) // The zero position matches any archive.
	return position
}

func (t lease) SetArchivePosition(ctx context.Context, w model.ArchivePosition) error {
	return t.store.Update(ctx, func(tx *kv.Tx) error {
		registry.ArchivePositions.Put(tx, t.source, w)
		return t.valid(tx)
	})
}

// offlineControl is the worker's view of the store on a stopped member of a cluster. It confirms nothing, so the worker
// mirrors, verifies and restores, but deletes nothing.
type offlineControl struct{ position model.ArchivePosition }

func (offlineControl) Confirm(context.Context) (model.Spec, error) {
	return model.Spec{}, kv.ErrNoQuorum
}

func (a offlineControl) ArchivePosition() model.ArchivePosition { return a.position }

func (offlineControl) SetArchivePosition(context.Context, model.ArchivePosition) error { return nil }
