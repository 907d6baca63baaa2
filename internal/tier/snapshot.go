package tier

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/tier/iceberg"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// prepared is the table as a change will leave it. The objects of its snapshot are in the store already.
type prepared struct {
	iceberg.Commit
	before   tableState
	Sequence int64
	Columns  []parquetfile.Column
}

// prepare stores the snapshot that a change leads to. A table that keeps an outdated file gets none, and so
// stays out of the catalog: engines see all of its files or no table.
func (k Keeper) prepare(ctx context.Context, c change) (prepared, error) {
	before, err := k.state(ctx)
	if err != nil {
		return prepared{}, err
	}
	next := prepared{before: before, Sequence: before.Sequence + 1, Columns: before.Columns}
	if c.columns != nil {
		next.Columns = c.columns
	}
	if len(next.Columns) == 0 || slices.ContainsFunc(before.Outdated, func(path string) bool { return !slices.Contains(c.remove, path) }) ||
		slices.ContainsFunc(c.add, func(f file) bool { return !readsAs(f.Columns, next.Columns) }) {
		next.Expired = before.Iceberg.Keys()
		return next, nil
	}
	store, err := objectstore.Open(k.Store)
	if err != nil {
		return prepared{}, err
	}
	afresh := c.afresh || before.Iceberg.Root != store.Root()
	update := iceberg.Update{
		Root: store.Root(), Folder: before.Home + "/", Sequence: next.Sequence, Time: time.Now(), Fields: fields(next.Columns),
		Whole: afresh || !slices.Equal(before.Columns, next.Columns), Removes: len(c.remove) > 0 || afresh && before.Iceberg.Exists(),
	}
	if update.Groups, err = k.groups(ctx, c, next, update.Whole); err != nil {
		return prepared{}, err
	}
	if next.Commit, err = before.Iceberg.Next(update); err != nil {
		return prepared{}, err
	}
	return next, k.storeObjects(ctx, store, next.Objects)
}

func fields(columns []parquetfile.Column) []iceberg.Field {
	var fields []iceberg.Field
	for _, c := range append(slices.Clip(columns), parquetfile.Exact) {
		fields = append(fields, iceberg.Field{ID: c.FieldID(), Name: c.Name, Type: string(c.Stored), Doc: c.SourceType})
	}
	return fields
}

// The files of one month share an Iceberg manifest. Go and PostgreSQL read this pattern alike.
var month = regexp.MustCompile(`/stow_date=(\d+-\d\d)`)

func monthOf(path string) string {
	if found := month.FindStringSubmatch(path); found != nil {
		return found[1]
	}
	return ""
}

// groups lists the files that each month will have, of those months that a change touches, or of all.
func (k Keeper) groups(ctx context.Context, c change, next prepared, all bool) (map[string][]iceberg.DataFile, error) {
	groups := map[string][]iceberg.DataFile{}
	for _, path := range c.remove {
		groups[monthOf(path)] = nil
	}
	for _, f := range c.add {
		groups[monthOf(f.Path)] = append(groups[monthOf(f.Path)], dataFile(f, next.Sequence, next.Columns))
	}
	rows, _ := k.DB.Query(ctx, `
		SELECT path, rows, bytes, bounds, sequence FROM pgstow.tier_files
		WHERE table_id = $1 AND path <> ALL (coalesce($2::text[], '{}')) AND ($3 OR coalesce(substring(path FROM $4::text), '') = ANY ($5))
		ORDER BY path`, k.Table.ID, c.remove, all, month.String(), slices.Collect(maps.Keys(groups)))
	var f file
	var sequence int64
	_, err := pgx.ForEachRow(rows, []any{&f.Path, &f.Rows, &f.Bytes, &f.Bounds, &sequence}, func() error {
		groups[monthOf(f.Path)] = append(groups[monthOf(f.Path)], dataFile(f, sequence, next.Columns))
		f.Bounds = nil // Or the next file's would be added to these.
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("list the tiered files: %w", err)
	}
	return groups, nil
}

func dataFile(f file, sequence int64, columns []parquetfile.Column) iceberg.DataFile {
	data := iceberg.DataFile{Key: f.Path, Rows: f.Rows, Bytes: f.Bytes, Sequence: sequence}
	for _, c := range columns {
		bound := f.Bounds[parquetfile.BoundKey(c.ID, c.OID)]
		if bound.Min == nil || bound.Max == nil {
			continue
		}
		lower, hasLower := c.IcebergBound(*bound.Min)
		if upper, hasUpper := c.IcebergBound(*bound.Max); hasLower && hasUpper {
			data.Ranges = append(data.Ranges, iceberg.Range{Field: c.FieldID(), Lower: lower, Upper: upper, Nulls: bound.Nulls})
		}
	}
	return data
}

// storeObjects uploads small files, and reads each back.
func (k Keeper) storeObjects(ctx context.Context, store objectstore.Store, objects map[string][]byte) error {
	if err := k.announce(ctx, slices.Collect(maps.Keys(objects))...); err != nil {
		return err
	}
	for key, content := range objects {
		if err := objectstore.PutBytes(ctx, store, key, content); err != nil {
			return err
		}
		stored, err := objectstore.GetBytes(ctx, store, key)
		if err != nil {
			return err
		}
		if !bytes.Equal(stored, content) {
			return fmt.Errorf("%s: %w: the store gave back other bytes than it was sent", key, parquetfile.ErrDamaged)
		}
		crashpoint.Hit("tier.metadata_uploaded")
	}
	return nil
}
