package tier

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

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
	columns := storedColumns(k.Table)
	aside, err := newSpool()
	if err != nil {
		return err
	}
	defer aside.discard()
	var (
		archivedAt string
		// spooling writes one group while the next is decoded.
		spooling errgroup.Group
	)
	spooling.SetLimit(1)
	found, err := m.find(ctx, f, func(r *Reader, places []int32) error {
		values, err := r.Read(columns)
		if err != nil {
			return err
		}
		archivedAt = string(values[slices.IndexFunc(columns, func(c model.Column) bool { return c.ID == ArchivedAt.ID })][places[0]])
		spooling.Go(func() error { return aside.add(values, places) })
		return nil
	})
	if err := cmp.Or(err, spooling.Wait()); err != nil || found.rows == 0 {
		return err
	}
	return k.without(ctx, f, found, func(tx pgx.Tx) error { return k.giveToCold(ctx, tx, aside, archivedAt) })
}

// giveToCold inserts the rows of a spool, and fails unless the cold table then holds them exactly. They
// come from one file, so they share a day and a partition with the one that was archived at archivedAt.
func (k Keeper) giveToCold(ctx context.Context, tx pgx.Tx, aside *spool, archivedAt string) error {
	if _, err := tx.Exec(ctx, `SELECT pgstow.open_partition($1, $2)`, k.Table.ID, archivedAt); err != nil {
		return err
	}
	var (
		inserted digester
		err      error
	)
	if aside.taken.rows < manyRows {
		err = k.insertFew(ctx, tx, aside, inserted.add)
	} else {
		err = k.insertMany(ctx, tx, aside, archivedAt, inserted.add)
	}
	if err != nil {
		return fmt.Errorf("bring tiered rows of %s back to the archive: %w", k.Table.Name, err)
	}
	if err := k.confirm(ctx, tx, inserted.digest, aside.taken.digest); err != nil {
		return err
	}
	_, err = tx.Exec(ctx, `UPDATE pgstow.partitions SET entered = entered + $3 WHERE table_id = $1 AND starts <= $2 AND $2 < ends`,
		k.Table.ID, archivedAt, inserted.rows)
	return err
}

// insertFew goes by way of a temporary table, since COPY cannot return what it stored.
func (k Keeper) insertFew(ctx context.Context, tx pgx.Tx, aside *spool, stored func(parquetfile.Row) error) error {
	const staged = "pg_temp._stow_untiered"
	names := pg.Names("", storedColumns(k.Table))
	if _, err := tx.Exec(ctx, fmt.Sprintf("CREATE TEMP TABLE %s ON COMMIT DROP AS SELECT %s FROM %s WITH NO DATA", staged, names, k.Table.Cold())); err != nil {
		return err
	}
	if err := aside.copyInto(ctx, tx.Conn().PgConn(), staged, names); err != nil {
		return err
	}
	return EachRow(ctx, tx, fmt.Sprintf("INSERT INTO %s (%s) TABLE %s RETURNING %[2]s", k.Table.Cold(), names, staged), nil, stored)
}

// manyRows is the number of rows from which insertMany, and checking whether a whole file matches, save more than they cost.
const manyRows = 10_000

// insertMany copies straight into the cold table, and scans the partition to read the rows back. It fills pages only by
// half: hiding a restored row then writes its new version beside the old one, and touches no index, which halves the cost.
func (k Keeper) insertMany(ctx context.Context, tx pgx.Tx, aside *spool, archivedAt string, stored func(parquetfile.Row) error) error {
	var partition string
	err := tx.QueryRow(ctx, `SELECT name FROM pgstow.partitions WHERE table_id = $1 AND starts <= $2 AND $2 < ends`, k.Table.ID, archivedAt).Scan(&partition)
	if err != nil {
		return err
	}
	if _, err := tx.Exec(ctx, "ALTER TABLE "+partition+" SET (fillfactor = 49)"); err != nil {
		return err
	}
	names := pg.Names("", storedColumns(k.Table))
	if err := aside.copyInto(ctx, tx.Conn().PgConn(), k.Table.Cold(), names); err != nil {
		return err
	}
	if _, err := tx.Exec(ctx, "ALTER TABLE "+partition+" RESET (fillfactor)"); err != nil {
		return err
	}
	return EachRow(ctx, tx, fmt.Sprintf("SELECT %s FROM %s WHERE xmin = xid(pg_current_xact_id())", names, partition), nil, stored)
}
