package tier

import (
	"context"
	"path"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/core/model"
)

// Purge deletes the tiered rows that meet a condition. A file that keeps some rows is written again.
func (k Keeper) Purge(ctx context.Context, where model.Condition) error {
	m := Match{k.Files, k.Table, where}
	return k.eachFile(ctx, func(f file) error { return k.purgeFile(ctx, m, f) })
}

func (k Keeper) eachFile(ctx context.Context, change func(file) error) error {
	return k.settled(ctx, func() error {
		files, err := listFiles(ctx, k.DB, k.Table.ID)
		for i := 0; i < len(files) && err == nil; i++ {
			err = change(files[i])
		}
		return err
	})
}

func (k Keeper) purgeFile(ctx context.Context, m Match, f file) error {
	found := hits{rows: f.Rows}
	all, err := m.whole(ctx, f)
	if err == nil && !all {
		found, err = m.find(ctx, f, nil)
	}
	if err != nil || found.rows == 0 {
		return err
	}
	if err := k.without(ctx, f, found, nil); err != nil {
		return err
	}
	k.Done(found.rows)
	return nil
}

// without replaces a file by one that lacks some rows, in one transaction with also, which may be nil.
func (k Keeper) without(ctx context.Context, f file, gone hits, also func(pgx.Tx) error) error {
	if gone.rows == f.Rows {
		return k.swap(ctx, f.Path, nil, also)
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
	return k.swap(ctx, f.Path, &rest, also)
}

// swap is the one step that changes the manifest. Any of old, fresh and also may be absent.
func (k Keeper) swap(ctx context.Context, old string, fresh *file, also func(pgx.Tx) error) error {
	if err := k.Permit(ctx); err != nil {
		return err
	}
	err := k.Write(ctx, func(tx pgx.Tx) (err error) {
		if old != "" {
			err = retire(ctx, tx, old)
		}
		if fresh != nil && err == nil {
			err = enter(ctx, tx, *fresh)
		}
		if also != nil && err == nil {
			err = also(tx)
		}
		crashpoint.Hit("tier.before_commit")
		return err
	})
	crashpoint.Hit("tier.after_commit")
	return err
}
