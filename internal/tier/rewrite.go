package tier

import (
	"context"
	"path"

	"github.com/jackc/pgx/v5"
)

// without replaces a file by one that lacks some rows, in one transaction with also, which may be nil.
func (k Keeper) without(ctx context.Context, f file, gone hits, also func(pgx.Tx) error) error {
	if gone.rows == f.Rows {
		return k.commit(ctx, change{remove: []string{f.Path}, also: also})
	}
	old, err := k.Open(ctx, f.Path)
	if err != nil {
		return err
	}
	description := old.Description
	description.Replaces = f.Path
	d, err := newDraft(description)
	if err != nil {
		return err
	}
	defer d.discard()
	if err := d.carry(old, gone.places); err != nil {
		return err
	}
	rest, stored, err := k.upload(ctx, d, path.Dir(f.Path)+"/")
	if err != nil {
		return err
	}
	if stored != d.carried.digest || stored.rows != f.Rows-gone.rows {
		return errDiffers
	}
	return k.commit(ctx, change{remove: []string{f.Path}, add: []file{rest}, also: also})
}
