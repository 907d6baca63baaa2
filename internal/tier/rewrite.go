package tier

import (
	"context"
	"path"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/tier/parquetfile"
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
	rest, err := k.rewrite(ctx, old, old.Description, gone)
	if err != nil {
		return err
	}
	return k.commit(ctx, change{remove: []string{f.Path}, add: []file{rest}, also: also})
}

// rewrite stores a file's rows, but for those that are gone, in a new file beside it, and checks what comes back.
func (k Keeper) rewrite(ctx context.Context, old *Reader, description parquetfile.Description, gone hits) (file, error) {
	description.Replaces = old.file.Path
	d, err := newDraft(description)
	if err != nil {
		return file{}, err
	}
	defer d.discard()
	if err := d.carry(old, gone.places); err != nil {
		return file{}, err
	}
	rest, stored, err := k.upload(ctx, d, path.Dir(old.file.Path)+"/")
	if err != nil {
		return file{}, err
	}
	if stored != d.carried.digest || stored.rows != old.file.Rows-gone.rows {
		return file{}, errDiffers
	}
	return rest, nil
}
