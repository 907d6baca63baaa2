package tier

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/crashpoint"
)

// change is one atomic step in the life of a table's files.
type change struct {
	// remove lists files of the manifest, and add lists files that upload has stored and verified.
	remove []string
	add    []file
	// also, if set, runs in the same transaction. It is where rows enter or leave the cold table.
	also func(pgx.Tx) error
}

// commit is the only way in which the manifest changes. Call it within withCleanUp, which then deletes
// the removed files from the store.
func (k Keeper) commit(ctx context.Context, c change) error {
	if err := k.Permit(ctx); err != nil {
		return err
	}
	err := k.Write(ctx, func(tx pgx.Tx) error {
		if err := c.apply(ctx, tx); err != nil {
			return err
		}
		crashpoint.Hit("tier.before_commit")
		return nil
	})
	crashpoint.Hit("tier.after_commit")
	return err
}

func (c change) apply(ctx context.Context, tx pgx.Tx) error {
	for _, path := range c.remove {
		if err := retire(ctx, tx, path); err != nil {
			return err
		}
	}
	for _, f := range c.add {
		if err := enter(ctx, tx, f); err != nil {
			return err
		}
	}
	if c.also == nil {
		return nil
	}
	return c.also(tx)
}
