package tier

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
)

// Purge deletes the tiered rows that meet a condition. A file that keeps some rows is written again.
func (k Keeper) Purge(ctx context.Context, where model.Condition) error {
	m := Match{Files: k.Files, Table: k.Table, Where: where}
	return k.eachFile(ctx, func(f file) error { return k.purgeFile(ctx, m, f) })
}

func (k Keeper) purgeFile(ctx context.Context, m Match, f file) error {
	found, err := m.in(ctx, f)
	if err != nil || found.rows == 0 {
		return err
	}
	if err := k.without(ctx, f, found, func(tx pgx.Tx) error { return archive.GuardPurge(ctx, tx, k.Table.Source, k.Permit) }); err != nil {
		return err
	}
	k.Done(found.rows)
	return nil
}
