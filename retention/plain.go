package retention

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/rowset"
)

// removePlain is the fast path: one DELETE, whose returned rows are compared with the archive's.
// It gives up on the first locked or differing row, and leaves sorting them out to removeFamilies.
func (b *batch) removePlain(ctx context.Context, keys []rowset.ID) error {
	root := b.Family.Root()
	kept, err := b.kept(ctx, root.OID, keys)
	if err != nil {
		return err
	}
	b.found.Kept = int64(len(kept))
	keys = slices.DeleteFunc(slices.Clone(keys), func(id rowset.ID) bool { return kept[id] })
	if len(keys) == 0 {
		return nil
	}
	held, err := archive.Lookup(ctx, b.Archive.Pool, b.Root(), keys)
	if err != nil {
		return fmt.Errorf("read the mirror of %s: %w", root.Name, err)
	} else if len(held) < len(keys) && verifying {
		return errGiveUp
	}
	proof := rowset.NewBag(held)
	key := root.Shape.KeyColumns()
	// IS TRUE keeps the planner off the age index: the keys are the short way.
	sql := fmt.Sprintf("DELETE FROM %s WHERE %s AND (%s) IS TRUE RETURNING %s, %s", root.From(), rowset.Source.Match(self(root), key),
		b.Cutoff.Due(b.Family), rowset.Texts(self(root), key), rowset.Source.Digest(self(root), b.Root().Shape.Active()))
	arrays := rowset.Arrays(keys, len(key))
	if err := b.open(ctx, map[uint32][]rowset.Row{root.OID: held}, "20ms"); err != nil {
		return err
	}
	deleted, err := rowset.Collect(ctx, b.conn, sql, arrays)
	if err != nil {
		return giveUpOnLock(err)
	}
	if err := b.unchanged(ctx); err != nil {
		return err
	}
	for _, row := range deleted {
		if !proof.Take(row) && verifying {
			return errGiveUp
		}
	}
	b.deleted = map[uint32][]rowset.Row{root.OID: deleted}
	return nil
}
