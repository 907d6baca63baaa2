package tier

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// Maintain brings what other engines see of the table up to date, as Move also does. It moves no row.
func (k Keeper) Maintain(ctx context.Context) error {
	return k.withCleanUp(ctx, func() error {
		if _, err := k.evolve(ctx, describe(k.Table).Columns); err != nil {
			return err
		}
		return k.upgrade(ctx)
	})
}

func columnByID(columns []parquetfile.Column, id int) (parquetfile.Column, bool) {
	at := slices.IndexFunc(columns, func(c parquetfile.Column) bool { return c.ID == id })
	if at < 0 {
		return parquetfile.Column{}, false
	}
	return columns[at], true
}

// readsAs reports whether an engine that matches columns by field ID finds in a file what pgstow does.
// Spark also goes by name, so a file must not have a name that has passed to another column.
func readsAs(inFile, inTable []parquetfile.Column) bool {
	for _, stored := range inFile {
		if c, ok := columnByID(inTable, stored.ID); !ok || !stored.Stored.ReadsAs(c.Stored) {
			return false
		}
		if slices.ContainsFunc(inTable, func(c parquetfile.Column) bool { return c.Name == stored.Name && c.ID != stored.ID }) {
			return false
		}
	}
	return !slices.ContainsFunc(inTable, func(c parquetfile.Column) bool {
		_, present := columnByID(inFile, c.ID)
		older, hasOlder := columnByID(inFile, c.Replaces)
		return !present && hasOlder && schemadiff.Widens(older.OID, c.OID) // Reader.Read takes the older column's values.
	})
}

// widened gives each column room for the values that it had, or that the column which it took over had.
func widened(columns, earlier []parquetfile.Column) []parquetfile.Column {
	columns = slices.Clone(columns)
	for i, c := range columns {
		if before, ok := columnByID(earlier, c.ID); ok {
			columns[i] = c.WithRoomFor(before.Stored)
		} else if before, ok := columnByID(earlier, c.Replaces); ok && schemadiff.Widens(before.OID, c.OID) {
			columns[i] = c.WithRoomFor(before.Stored)
		}
	}
	return columns
}

// columnsFor gives the columns in which to store the cold rows archived before the cutoff. A decimal has room for
// all of them, since they may have left the source under another precision or scale.
func (k Keeper) columnsFor(ctx context.Context, cutoff time.Time) ([]parquetfile.Column, error) {
	columns := describe(k.Table).Columns
	var measures []string
	for _, c := range columns {
		if c.OID == pgtype.NumericOID && c.Stored.IsDecimal() {
			measures = append(measures, fmt.Sprintf(`
				coalesce(length(ltrim(trunc(max(abs(%[1]s)) FILTER (WHERE scale(%[1]s) IS NOT NULL))::text, '0')), 0),
				coalesce(max(min_scale(%[1]s)), 0)`, pg.Ident(c.Name)))
		}
	}
	if len(measures) == 0 {
		return columns, nil
	}
	var digits []int
	err := k.DB.QueryRow(ctx, `SELECT ARRAY[`+strings.Join(measures, ",")+`] FROM `+k.Table.Cold()+` WHERE `+movable, "-infinity", cutoff, k.Table.ID).Scan(&digits)
	if err != nil {
		return nil, fmt.Errorf("measure the decimals of %s: %w", k.Table.Name, err)
	}
	for i, c := range columns {
		if c.OID == pgtype.NumericOID && c.Stored.IsDecimal() {
			columns[i], digits = c.WithRoomFor(parquetfile.Decimal(digits[0], digits[1])), digits[2:]
		}
	}
	return columns, nil
}

// evolve has engines read the table as the wanted columns, widened to suit its files, and returns those.
// Where Iceberg's schema evolution cannot express the change, the files are written again and all replaced at once.
// It also restores a catalog entry that is lost, or has the table's former name.
func (k Keeper) evolve(ctx context.Context, wanted []parquetfile.Column) ([]parquetfile.Column, error) {
	before, err := k.state(ctx)
	if err != nil || before.Files == 0 && (!before.Iceberg.Exists() || k.Store == nil) {
		return wanted, err
	}
	c := change{columns: wanted}
	if before.Files > 0 {
		c.columns = widened(wanted, before.Columns)
	}
	if c.afresh, err = k.entryLost(ctx, before); err != nil {
		return nil, err
	}
	if slices.Equal(c.columns, before.Columns) && !c.afresh {
		return c.columns, nil
	}
	if !readsAs(before.Columns, c.columns) || k.reusesName(before.Columns) {
		c.afresh = true // The earlier snapshots have columns that this one's do not follow from.
		if err := k.convert(ctx, &c, before.Outdated); err != nil {
			return nil, err
		}
	}
	return c.columns, k.commit(ctx, c)
}

// reusesName reports whether a column has just taken a name that another gave up, which older files may have.
func (k Keeper) reusesName(before []parquetfile.Column) bool {
	columns := k.Table.Shape.Columns
	return slices.ContainsFunc(columns, func(c model.Column) bool {
		known, _ := columnByID(before, c.ID)
		return known.Name != c.Name && slices.ContainsFunc(columns, func(other model.Column) bool { return other.ID != c.ID && slices.Contains(other.Former, c.Name) })
	})
}

// entryLost reports whether the table should be in the catalog, and engines would not find it there.
func (k Keeper) entryLost(ctx context.Context, s tableState) (bool, error) {
	if !s.Iceberg.Exists() {
		return len(s.Outdated) == 0, nil
	}
	store, err := objectstore.Open(k.Store)
	if err != nil {
		return false, err
	}
	if s.Listed != store.Root()+s.Iceberg.MetadataKey() {
		return true, nil
	}
	_, err = store.Get(ctx, s.Iceberg.MetadataKey(), 0, 1)
	if errors.Is(err, objectstore.ErrMissing) {
		return true, nil
	}
	return false, err
}

// convert adds to a change the replacement of each file that cannot be read as its columns.
func (k Keeper) convert(ctx context.Context, c *change, skip []string) error {
	files, err := listFiles(ctx, k.DB, k.Table.ID)
	if err != nil {
		return err
	}
	for _, f := range files {
		if slices.Contains(skip, f.Path) {
			continue
		}
		old, err := k.Open(ctx, f.Path)
		if err != nil {
			return err
		}
		if readsAs(old.Columns, c.columns) {
			continue
		}
		converted, err := k.convertFile(ctx, old, c.columns)
		if err != nil {
			return err
		}
		c.remove, c.add = append(c.remove, f.Path), append(c.add, converted)
	}
	return nil
}

func (k Keeper) convertFile(ctx context.Context, old *Reader, columns []parquetfile.Column) (file, error) {
	if err := k.Permit(ctx); err != nil {
		return file{}, err
	}
	for _, c := range old.Columns {
		if _, kept := columnByID(columns, c.ID); !kept {
			return file{}, fmt.Errorf("%s has a column %s that the archive does not know, so it stays as it is", old.file.Path, c.Name)
		}
	}
	description := describe(k.Table)
	description.Columns = columns
	return k.rewrite(ctx, old, description, hits{})
}

// upgrade writes the outdated files again, one at a time. With the last of them the table joins the catalog.
// A missing or damaged file keeps it out, but does not stop the others.
func (k Keeper) upgrade(ctx context.Context) error {
	before, err := k.state(ctx)
	if err != nil {
		return err
	}
	var unreadable []error
	for _, path := range before.Outdated {
		err := k.upgradeFile(ctx, path)
		if errors.Is(err, objectstore.ErrMissing) || errors.Is(err, parquetfile.ErrDamaged) {
			unreadable = append(unreadable, err)
		} else if err != nil {
			return err
		}
	}
	if len(unreadable) > 0 {
		return fmt.Errorf("%s stays out of the Iceberg catalog until all of its files can be read, and %d cannot: %w", k.Table.Name, len(unreadable), unreadable[0])
	}
	return nil
}

func (k Keeper) upgradeFile(ctx context.Context, path string) error {
	old, err := k.Open(ctx, path)
	if err != nil {
		return err
	}
	columns, err := k.evolve(ctx, widened(describe(k.Table).Columns, old.Columns))
	if err != nil {
		return err
	}
	upgraded, err := k.convertFile(ctx, old, columns)
	if err != nil {
		return err
	}
	if err := k.commit(ctx, change{remove: []string{path}, add: []file{upgraded}}); err != nil {
		return err
	}
	return k.cleanUp(ctx) // Or the store would need room for the whole table twice.
}
