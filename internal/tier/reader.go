package tier

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// Database is a pool or a connection, outside any transaction.
type Database interface {
	pg.Querier
	Begin(ctx context.Context) (pgx.Tx, error)
}

// Files reaches the tiered rows of one archive.
type Files struct {
	DB Database
	// Store may be nil as long as no file is needed.
	Store *model.ObjectStore
}

// Reader reads one file as if it had been written with today's columns.
type Reader struct {
	*parquetfile.Reader
	file file
}

// Open reads the footer of a file of the manifest. The context also governs the reader's later fetches.
func (f Files) Open(ctx context.Context, path string) (*Reader, error) {
	entry, err := findFile(ctx, f.DB, path)
	if err != nil {
		return nil, err
	}
	store, err := objectstore.Open(f.Store)
	if err != nil {
		return nil, err
	}
	return open(entry, func(offset, length int64) ([]byte, error) {
		content, err := store.Get(ctx, path, offset, length)
		if errors.Is(err, objectstore.ErrMissing) {
			if _, gone := findFile(ctx, f.DB, path); gone != nil {
				return nil, gone
			}
		}
		return content, err
	})
}

func open(entry file, fetch parquetfile.Fetch) (*Reader, error) {
	r, err := parquetfile.Open(entry.Summary, fetch)
	if err != nil {
		return nil, naming(entry.Path, err)
	}
	return &Reader{r, entry}, nil
}

// naming adds the path to the one kind of error that lacks it.
func naming(path string, err error) error {
	if errors.Is(err, parquetfile.ErrDamaged) {
		return fmt.Errorf("%s: %w", path, err)
	}
	return err
}

// Load fetches a row group.
func (r *Reader) Load(group int) error { return naming(r.file.Path, r.Reader.Load(group)) }

// Read gives the loaded group's values for each of the columns. One that is newer than the file is NULL.
// A column of a tiered table changes type only to one in which all values print the same, so they need no conversion.
func (r *Reader) Read(columns []model.Column) ([][][]byte, error) {
	values := make([][][]byte, len(columns))
	for i, c := range columns {
		at := slices.IndexFunc(r.Columns, func(stored parquetfile.Column) bool { return stored.ID == c.ID })
		if at < 0 { // Where a view kept it from changing in place, the new column began with the old one's values.
			at = slices.IndexFunc(r.Columns, func(stored parquetfile.Column) bool {
				return stored.ID == c.Replaces && schemadiff.Widens(stored.OID, c.OID)
			})
		}
		var err error
		if at < 0 {
			values[i] = make([][]byte, r.Rows())
		} else if values[i], err = r.Values(at); err != nil {
			return nil, naming(r.file.Path, err)
		}
	}
	return values, nil
}
