package tier

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// change is one atomic step in the life of a table's files.
type change struct {
	// remove lists files of the manifest, and add lists files that upload has stored and verified.
	remove []string
	add    []file
	// columns, if set, are those as which engines read the table from now on. They must suit every file that stays.
	columns []parquetfile.Column
	// afresh writes all of the Iceberg metadata again, as when some is lost.
	afresh bool
	// also, if set, runs in the same transaction. It is where rows enter or leave the cold table.
	also func(pgx.Tx) error
}

// commit is the only way in which the manifest changes. It stores the next Iceberg snapshot, and then one
// transaction changes the manifest and points the catalog at that snapshot. Removing a file expires all earlier ones.
// Call it within withCleanUp, which deletes what was removed or expired from the store.
func (k Keeper) commit(ctx context.Context, c change) error {
	next, err := k.prepare(ctx, c)
	if err != nil {
		return fmt.Errorf("write the Iceberg metadata of %s: %w", k.Table.Name, err)
	}
	if err := k.Permit(ctx); err != nil {
		return err
	}
	err = k.Write(ctx, func(tx pgx.Tx) error {
		if err := k.apply(ctx, tx, c, next); err != nil {
			return err
		}
		crashpoint.Hit("tier.before_commit")
		return nil
	})
	crashpoint.Hit("tier.after_commit")
	return err
}

func (k Keeper) apply(ctx context.Context, tx pgx.Tx, c change, next prepared) error {
	var lostRows int64
	for _, path := range c.remove {
		rows, err := retire(ctx, tx, path)
		if err != nil {
			return err
		}
		lostRows += rows
	}
	for _, f := range c.add {
		if err := enter(ctx, tx, f, next.Sequence, !readsAs(f.Columns, next.Columns)); err != nil {
			return err
		}
		lostRows -= f.Rows
	}
	if err := k.moveCatalog(ctx, tx, next); err != nil {
		return fmt.Errorf("update the Iceberg catalog for %s: %w", k.Table.Name, err)
	}
	if lostRows > 0 {
		if _, err := tx.Exec(ctx, `UPDATE pgstow.tier_leftovers SET stale_rows = true WHERE table_id = $1 AND NOT stale_rows`, k.Table.ID); err != nil {
			return err
		}
	}
	if c.also == nil {
		return nil
	}
	return c.also(tx)
}
