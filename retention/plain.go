package retention

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// removePlain is the fast path: one DELETE, whose returned rows are compared with the archive's.
// It gives up on the first locked or differing row, and leaves sorting them out to removeFamilies.
func (b *batch) removePlain(ctx context.Context, keys []rowset.ID) error {
	root := b.Family.Root()
	kept, err := b.kept(ctx, root.OID, keys)
	if err != nil {
		return err
	}
	if b.found.Kept = int64(len(kept)); len(kept) > 0 {
		keys = slices.DeleteFunc(slices.Clone(keys), func(id rowset.ID) bool { return kept[id] })
	}
	if len(keys) == 0 {
		return nil
	}
	held, err := archive.Lookup(ctx, b.Archive.Pool, b.Root(), keys)
	if err != nil {
		return fmt.Errorf("read the mirror of %s: %w", root.Name, err)
	} else if len(held) < len(keys) && verifying {
		return errGiveUp
	}
	key := root.Shape.KeyColumns()
	match, params := rowset.Source.Find(self(root), key, keys)
	// IS TRUE keeps the planner off the age index: the keys are the short way.
	sql := fmt.Sprintf("DELETE FROM %s WHERE %s AND (%s) IS TRUE RETURNING %s, %s", root.From(), match,
		b.Cutoff.Due(b.Family), rowset.Texts(self(root), key), rowset.Source.Digest(self(root), b.Root().Shape.Active()))
	if err := b.open(ctx, map[uint32][]rowset.Row{root.OID: held}, "20ms"); err != nil {
		return err
	}
	deleted, err := rowset.Collect(ctx, b.conn, sql, params)
	if err != nil {
		return giveUpOnLock(err)
	}
	if err := b.unchanged(ctx); err != nil {
		return err
	}
	if !slices.Equal(deleted, held) && verifying { // Both usually come in the key's order.
		proof := rowset.NewBag(held)
		if slices.ContainsFunc(deleted, func(row rowset.Row) bool { return !proof.Take(row) }) {
			return errGiveUp
		}
	}
	b.deleted = map[uint32][]rowset.Row{root.OID: deleted}
	return nil
}
