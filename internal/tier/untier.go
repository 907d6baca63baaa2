package tier

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// Untier moves the tiered rows that meet a condition back to the cold table, as they were. That is
// where a restore finds them, and where they can be hidden once they are live again.
func (k Keeper) Untier(ctx context.Context, where model.Condition) error {
	m := Match{k.Files, k.Table, where}
	return k.eachFile(ctx, func(f file) error { return k.untierFile(ctx, m, f) })
}

// untierFile sets the rows aside on local disk, so that the transaction that takes them in does not wait for the store.
func (k Keeper) untierFile(ctx context.Context, m Match, f file) error {
	aside, err := newDraft(describe(k.Table))
	if err != nil {
		return err
	}
	defer aside.discard()
	found, err := m.find(ctx, f, func(r *Reader, places []int32) error {
		values, err := r.Read(storedColumns(k.Table))
		row := make(parquetfile.Row, len(values))
		for i := 0; i < len(places) && err == nil; i++ {
			for column := range row {
				row[column] = values[column][places[i]]
			}
			err = errors.Join(aside.carried.add(row), aside.Write(row))
		}
		return err
	})
	if err != nil || found.rows == 0 {
		return err
	}
	return k.without(ctx, f, found, func(tx pgx.Tx) error { return k.giveToCold(ctx, tx, aside) })
}

// giveToCold inserts a draft's rows, and fails unless the cold table then holds them exactly. They
// come from one file, so they share a day and a partition.
func (k Keeper) giveToCold(ctx context.Context, tx pgx.Tx, d *draft) error {
	summary, err := d.Close()
	if err != nil {
		return err
	}
	r, err := open(file{d.spool.Name(), summary}, func(offset, length int64) ([]byte, error) {
		content := make([]byte, length)
		_, err := d.spool.ReadAt(content, offset)
		return content, err
	})
	if err != nil {
		return err
	}
	archivedAt := summary.Bounds[parquetfile.BoundKey(ArchivedAt.ID, ArchivedAt.OID)].Min
	if _, err := tx.Exec(ctx, `SELECT pgstow.open_partition($1, $2)`, k.Table.ID, archivedAt); err != nil {
		return err
	}
	var inserted digester
	columns := storedColumns(k.Table)
	for group := range summary.Groups {
		if err := r.Load(group); err != nil {
			return err
		}
		values, err := r.Read(columns)
		if err != nil {
			return err
		}
		insert, args := insertion(k.Table.Cold(), columns, values)
		if err := EachRow(ctx, tx, insert+" RETURNING "+pg.Names("", columns), args, inserted.add); err != nil {
			return fmt.Errorf("bring tiered rows back to the archive: %w", err)
		}
	}
	if err := k.confirm(ctx, tx, inserted.digest, d.carried.digest); err != nil {
		return err
	}
	_, err = tx.Exec(ctx, `UPDATE pgstow.partitions SET entered = entered + $3 WHERE table_id = $1 AND starts <= $2 AND $2 < ends`,
		k.Table.ID, archivedAt, inserted.rows)
	return err
}
