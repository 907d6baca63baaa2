package tier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/tier/iceberg"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

const maxNotes = 20

// Report is what a check of a table's files found.
type Report struct {
	// Sound counts the rows of intact files, and Lost those of missing or damaged ones, or that engines would miscount.
	Sound, Lost int64
	Notes       []string
}

func (r *Report) note(format string, args ...any) {
	if len(r.Notes) < maxNotes {
		r.Notes = append(r.Notes, fmt.Sprintf(format, args...))
	}
}

// Verify reads every file of the table and checks it against the manifest. It changes nothing.
func (k Keeper) Verify(ctx context.Context) (Report, error) {
	var report Report
	files, err := listFiles(ctx, k.DB, k.Table.ID)
	if err != nil || len(files) == 0 {
		return report, err
	}
	store, err := objectstore.Open(k.Store)
	if err != nil {
		return report, err
	}
	for _, listed := range files {
		f, err := findFile(ctx, k.DB, listed.Path)
		if err != nil {
			return report, err
		}
		switch _, err := readBack(ctx, store, f); {
		case err == nil:
			report.Sound += f.Rows
		case errors.Is(err, objectstore.ErrMissing), errors.Is(err, parquetfile.ErrDamaged):
			report.Lost += f.Rows
			report.note("%v; put back a copy with SHA-256 %s", err, f.SHA256)
		default:
			return report, err
		}
	}
	if err := k.noteStrangers(ctx, store, &report); err != nil {
		return report, err
	}
	return report, k.checkCatalog(ctx, store, files, &report)
}

// checkCatalog reads the table as an engine would, and counts as lost the rows by which that differs from the manifest.
func (k Keeper) checkCatalog(ctx context.Context, store objectstore.Store, files []file, report *Report) error {
	state, err := k.state(ctx)
	if err != nil || !state.Iceberg.Exists() {
		return err
	}
	// Its own pointer, since the catalog follows a rename of the table only at the next tiering.
	seen, err := iceberg.ReadFiles(state.Iceberg.Location(), func(location string) ([]byte, error) {
		return objectstore.GetBytes(ctx, store, strings.TrimPrefix(location, state.Iceberg.Root))
	})
	if objectstore.Unreachable(err) || ctx.Err() != nil {
		return cmp.Or(err, ctx.Err())
	} else if err != nil {
		report.note("engines cannot read the Iceberg table: %v; run pgstow rebuild-manifest", err)
		report.Lost += report.Sound
		return nil
	}
	for _, f := range files {
		seen[state.Iceberg.Root+f.Path] -= f.Rows
	}
	for _, location := range slices.Sorted(maps.Keys(seen)) {
		report.Lost += max(seen[location], -seen[location])
		if seen[location] != 0 {
			report.note("the Iceberg table and the manifest differ by %d rows in %s; run pgstow rebuild-manifest", seen[location], location)
		}
	}
	return nil
}

// noteStrangers names the files that other readers would count as the table's, though the archive does not know them.
func (k Keeper) noteStrangers(ctx context.Context, store objectstore.Store, report *Report) error {
	stored, err := store.List(ctx, k.folder())
	if err != nil {
		return err
	}
	rows, _ := k.DB.Query(ctx, `
		SELECT unnest($1::text[]) EXCEPT SELECT path FROM pgstow.tier_files EXCEPT SELECT path FROM pgstow.tier_leftovers ORDER BY 1`,
		slices.Collect(maps.Keys(stored)))
	strangers, err := pgx.CollectRows(rows, pgx.RowTo[string])
	for _, key := range strangers {
		if !strings.HasPrefix(path.Base(key), ".") {
			report.note("%s is not in the manifest, so pgstow neither reads nor deletes it; pgstow rebuild-manifest takes it in", key)
		}
	}
	return err
}
