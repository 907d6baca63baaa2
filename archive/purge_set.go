package archive

import (
	"context"
	"fmt"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/lineage"
)

// Set purges the cold rows of a set, each batch of families in one transaction. The writer's pool must be the
// set's connection. forbidden gives, by table ID, a condition that none of the rows may meet. That is a second
// check of the holds, on the very rows that are about to go.
func (p Purge) Set(ctx context.Context, tables []Table, set *lineage.Set, forbidden map[int32]string) error {
	last := -1
	for _, t := range tables {
		var batch int
		err := p.Writer.Pool.QueryRow(ctx, "SELECT coalesce(max(_stow_batch), -1) FROM "+set.Of(t.ID)+" WHERE NOT _stow_tiered").Scan(&batch)
		if err != nil {
			return t.failed("purge", err)
		}
		if last = max(last, batch); batch > 0 {
			if _, err := p.Writer.Pool.Exec(ctx, "CREATE INDEX ON "+set.Of(t.ID)+" (_stow_batch, _stow_id)"); err != nil {
				return t.failed("purge", err)
			}
		}
		if err := set.Analyze(ctx, t.ID); err != nil {
			return err
		}
	}
	for batch := 0; batch <= last; batch++ {
		counts := make([]int64, len(tables))
		err := p.step(ctx, func(tx *Tx) (err error) {
			for i, t := range tables {
				ids := fmt.Sprintf("%s WHERE _stow_batch = %d AND NOT _stow_tiered", set.Of(t.ID), batch)
				if counts[i], err = tx.purgeIDs(ctx, t, ids, forbidden[t.ID]); err != nil {
					return t.failed("purge", err)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		for i, t := range tables {
			p.Done(t, counts[i])
		}
	}
	return nil
}

// purgeIDs deletes the cold rows whose _stow_id is in a FROM item.
func (tx *Tx) purgeIDs(ctx context.Context, t Table, ids, forbidden string) (rows int64, err error) {
	var first, last int64
	if err := tx.QueryRow(ctx, "SELECT coalesce(min(_stow_id), 0), coalesce(max(_stow_id), -1) FROM "+ids).Scan(&first, &last); err != nil || last < first {
		return 0, err
	}
	chosen := fmt.Sprintf("_stow_id BETWEEN %d AND %d AND _stow_id IN (SELECT _stow_id FROM %s)", first, last, ids)
	if forbidden != "" {
		var held int64
		err := tx.QueryRow(ctx, fmt.Sprintf("SELECT count(*) FROM %s AS %s WHERE %s AND %s", t.Cold(), t.alias(), chosen, pg.Enclose(forbidden))).Scan(&held)
		if err != nil {
			return 0, err
		}
		if held > 0 {
			return 0, fmt.Errorf("%d of the rows that were chosen are under a legal hold, so none of this batch is deleted", held)
		}
	}
	err = tx.QueryRow(ctx, departSQL(fmt.Sprintf("DELETE FROM %s AS c WHERE %s", t.Cold(), chosen))).Scan(&rows)
	return rows, err
}
