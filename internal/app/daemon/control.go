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

// tenure is one node's ownership of one source at one epoch. It is the worker's view of the store.
type tenure struct {
	store  *raftstore.Store
	source string
	owner  registry.Owner
	// doubt says why the stored policies may not be the ones that are meant, or is nil.
	doubt func() error
}

func (t tenure) holds(r kv.Reader) error {
	owner, err := registry.GetOwner(r, t.source)
	if err == nil && owner != t.owner {
		return fmt.Errorf("source %s has a new owner", t.source)
	}
	return err
}

func (t tenure) Confirm(ctx context.Context) (model.Spec, error) {
	state, err := t.store.Read(ctx)
	if err != nil {
		return model.Spec{}, err
	}
	spec, err := registry.Spec(state, t.source)
	return spec, cmp.Or(t.holds(state), t.doubt(), err)
}

func (t tenure) ArchivePosition() model.ArchivePosition {
	position, _ := registry.ArchivePositions.Lookup(t.store.Local(), t.source) // The zero position claims nothing.
	return position
}

func (t tenure) SetArchivePosition(ctx context.Context, w model.ArchivePosition) error {
	return t.store.Update(ctx, func(tx *kv.Tx) error {
		registry.ArchivePositions.Put(tx, t.source, w)
		return t.holds(tx)
	})
}

// absentee is the view from a stopped member of a cluster. It can confirm nothing, so its worker
// mirrors, verifies and restores, but deletes nothing.
type absentee struct{ position model.ArchivePosition }

func (absentee) Confirm(context.Context) (model.Spec, error) { return model.Spec{}, kv.ErrNoQuorum }

func (a absentee) ArchivePosition() model.ArchivePosition { return a.position }

func (absentee) SetArchivePosition(context.Context, model.ArchivePosition) error { return nil }
