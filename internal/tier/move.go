package tier

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

const (
	// A file ends with the first step that takes it past fileBytes.
	fileBytes = 128 << 20
	// A day's file under smallBytes is written again with that day's next rows, so that frequent runs leave few files.
	smallBytes = 16 << 20
	// One statement reads this many pages, less the share of the table that is in TOAST.
	stepPages = 2048
)

// stretch is a range of pages in one cold partition, and of them the rows archived within one UTC day.
type stretch struct {
	From, Until time.Time
	First, End  int64
	Step        int64
}

// movable is the rows that may be tiered. One that a restore is bringing back must be there to be hidden.
const movable = `_stow_archived_at >= $1 AND _stow_archived_at < $2 AND NOT _stow_hidden
	AND _stow_id NOT IN (SELECT row_id FROM pgstow.restoring WHERE table_id = $3)`

const inStretch = movable + ` AND ctid >= $4::tid AND ctid < $5::tid`

func (s stretch) args(table int32) []any {
	return []any{s.From, s.Until, table, fmt.Sprintf("(%d,0)", s.First), fmt.Sprintf("(%d,0)", s.End)}
}

// Move takes the rows archived before the cutoff from the cold table to the store. It also does what Maintain does.
func (k Keeper) Move(ctx context.Context, cutoff time.Time) error {
	return k.withCleanUp(ctx, func() error {
		columns, err := k.columnsFor(ctx, cutoff)
		if err != nil {
			return err
		}
		if columns, err = k.evolve(ctx, columns); err != nil {
			return err
		}
		stretches, err := k.plan(ctx, cutoff)
		if err != nil {
			return err
		}
		for _, s := range stretches {
			for s.First < s.End {
				if s.First, err = k.moveFile(ctx, s, columns); err != nil {
					return err
				}
			}
		}
		return k.upgrade(ctx)
	})
}

// Due counts the rows that Move would take.
func Due(ctx context.Context, db pg.Querier, t archive.Table, cutoff time.Time) (rows int64, err error) {
	err = db.QueryRow(ctx, `SELECT count(*) FROM `+t.Cold()+` WHERE `+movable, "-infinity", cutoff, t.ID).Scan(&rows)
	return rows, err
}

// plan finds where each day's rows lie. The cold table has no index on time, but is written in its order.
func (k Keeper) plan(ctx context.Context, cutoff time.Time) ([]stretch, error) {
	rows, _ := k.DB.Query(ctx, `
		SELECT min(_stow_archived_at), max(_stow_archived_at) + interval '1 microsecond',
		       (min(ctid)::text::point)[0]::bigint, (max(ctid)::text::point)[0]::bigint + 1,
		       greatest(1, $4 * pg_relation_size(tableoid) / pg_table_size(tableoid))
		FROM `+k.Table.Cold()+` WHERE `+movable+`
		GROUP BY tableoid, _stow_archived_at::date ORDER BY 1`, "-infinity", cutoff, k.Table.ID, stepPages)
	stretches, err := pgx.CollectRows(rows, pgx.RowToStructByPos[stretch])
	if err != nil {
		return nil, fmt.Errorf("find the rows of %s to tier: %w", k.Table.Name, err)
	}
	return stretches, nil
}

// moveFile moves the first pages of a stretch into one file, and returns the page after them.
func (k Keeper) moveFile(ctx context.Context, s stretch, columns []parquetfile.Column) (int64, error) {
	if err := k.Permit(ctx); err != nil {
		return 0, err
	}
	folder := k.folder() + "stow_date=" + s.From.UTC().Format(time.DateOnly) + "/"
	d, replaces, err := k.continued(ctx, folder, columns)
	if err != nil {
		return 0, err
	}
	defer d.discard()
	if s.End, err = k.fill(ctx, d, s); err != nil {
		return 0, err
	}
	if d.Rows() == d.carried.rows {
		return s.End, nil
	}
	f, stored, err := k.upload(ctx, d, folder)
	if err != nil {
		return 0, err
	}
	c := change{add: []file{f}, columns: columns, also: func(tx pgx.Tx) error { return k.takeFromCold(ctx, tx, s, d.carried, stored) }}
	if replaces != "" {
		c.remove = []string{replaces}
	}
	if err := k.commit(ctx, c); err != nil {
		return 0, err
	}
	k.Done(stored.rows - d.carried.rows)
	return s.End, nil
}

// continued begins a draft, with the rows of the folder's small file if it has one of the same columns.
func (k Keeper) continued(ctx context.Context, folder string, columns []parquetfile.Column) (d *draft, replaces string, err error) {
	description := describe(k.Table)
	description.Columns = columns
	var small string
	err = k.DB.QueryRow(ctx, `
		SELECT path FROM pgstow.tier_files WHERE table_id = $1 AND starts_with(path, $2) AND bytes < $3
		ORDER BY added_at DESC LIMIT 1`, k.Table.ID, folder, smallBytes).Scan(&small)
	if errors.Is(err, pgx.ErrNoRows) {
		d, err = newDraft(description)
		return d, "", err
	} else if err != nil {
		return nil, "", fmt.Errorf("look for a small file of %s: %w", k.Table.Name, err)
	}
	old, err := k.Open(ctx, small)
	if err != nil {
		return nil, "", err
	}
	if slices.Equal(old.Columns, columns) {
		description.Replaces = small
	}
	if d, err = newDraft(description); err != nil || description.Replaces == "" {
		return d, "", err
	}
	if err := d.carry(old, nil); err != nil {
		d.discard()
		return nil, "", err
	}
	return d, small, nil
}

// fill reads a stretch, step by step, until the draft is large enough. It returns the next page.
func (k Keeper) fill(ctx context.Context, d *draft, s stretch) (int64, error) {
	read := `SELECT ` + pg.Names("", storedColumns(k.Table)) + ` FROM ` + k.Table.Cold() + ` WHERE ` + inStretch
	step := s
	for ; step.First < s.End && d.Size() < fileBytes; step.First = step.End {
		step.End = min(step.First+s.Step, s.End)
		if err := EachRow(ctx, k.DB, read, step.args(k.Table.ID), d.Write); err != nil {
			return 0, fmt.Errorf("read the rows of %s to tier: %w", k.Table.Name, err)
		}
	}
	return step.First, nil
}

// takeFromCold deletes a stretch's rows, and fails unless they, with those carried, are exactly what the store gave back.
func (k Keeper) takeFromCold(ctx context.Context, tx pgx.Tx, s stretch, carried digester, stored digest) error {
	columns, deleted := storedColumns(k.Table), carried
	err := EachRow(ctx, tx, `DELETE FROM `+k.Table.Cold()+` WHERE `+inStretch+` RETURNING `+pg.Names("", columns), s.args(k.Table.ID), deleted.add)
	if err != nil {
		return fmt.Errorf("delete the tiered rows of %s from the archive: %w", k.Table.Name, err)
	}
	if err := k.confirm(ctx, tx, deleted.digest, stored); err != nil {
		return err
	}
	_, err = tx.Exec(ctx, `UPDATE pgstow.partitions SET departed = departed + $3 WHERE table_id = $1 AND starts <= $2 AND $2 < ends`,
		k.Table.ID, s.From, deleted.rows-carried.rows)
	return err
}

// confirm fails unless the rows that a transaction deleted or inserted equal those of a file, in every
// column that the cold table has now: it may have gained one since it was described.
func (k Keeper) confirm(ctx context.Context, tx pgx.Tx, inTable, inFile digest) error {
	var uncompared bool
	err := tx.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_attribute WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped
		               AND attname <> '_stow_hidden' AND attname <> ALL ($2::text[]))`,
		k.Table.Cold(), pg.Each(storedColumns(k.Table), func(c model.Column) string { return c.Name })).Scan(&uncompared)
	if err != nil {
		return fmt.Errorf("read the columns of %s: %w", k.Table.Name, err)
	}
	if uncompared || inTable != inFile {
		return errDiffers
	}
	return nil
}

var errDiffers = errors.New("the rows in the object store and in the archive differ, so they stay where they were; " +
	"if the table changed meanwhile, the next run will succeed")
