package tier

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/columnar"
	"github.com/pgstow/pgstow/internal/model"
	"github.com/pgstow/pgstow/internal/objectstore"
	"github.com/pgstow/pgstow/internal/pg"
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
	*columnar.Reader
	file file
	db   pg.Querier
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
	return f.open(entry, func(offset, length int64) ([]byte, error) {
		content, err := store.Get(ctx, path, offset, length)
		if errors.Is(err, objectstore.ErrMissing) {
			if _, gone := findFile(ctx, f.DB, path); gone != nil {
				return nil, gone
			}
		}
		return content, err
	})
}

func (f Files) open(entry file, fetch columnar.Fetch) (*Reader, error) {
	r, err := columnar.Open(entry.Summary, fetch)
	if err != nil {
		return nil, naming(entry.Path, err)
	}
	return &Reader{r, entry, f.DB}, nil
}

// naming adds the path to the one kind of error that lacks it.
func naming(path string, err error) error {
	if errors.Is(err, columnar.ErrDamaged) {
		return fmt.Errorf("%s: %w", path, err)
	}
	return err
}

// Load fetches a row group.
func (r *Reader) Load(group int) error { return naming(r.file.Path, r.Reader.Load(group)) }

// Read gives the loaded group's values for each of the columns. A column that is newer than the file is NULL.
func (r *Reader) Read(ctx context.Context, columns []model.Column) ([][][]byte, error) {
	values := make([][][]byte, len(columns))
	for i, c := range columns {
		at := slices.IndexFunc(r.Columns, func(stored columnar.Column) bool { return stored.ID == c.ID })
		if at < 0 {
			values[i] = make([][]byte, r.Rows())
			continue
		}
		var err error
		if values[i], err = r.Values(at); err == nil && r.Columns[at].OID != c.OID {
			values[i], err = r.convert(ctx, values[i], r.Columns[at].Type, c)
		}
		if err != nil {
			return nil, naming(r.file.Path, err)
		}
	}
	return values, nil
}

// convert does to a file's values what a change of type did to the cold table's.
func (r *Reader) convert(ctx context.Context, values [][]byte, from string, to model.Column) ([][]byte, error) {
	relation, args := Relation([]model.Column{{Name: "v", Type: from}}, [][][]byte{values}, nil)
	converted := make([][]byte, 0, len(values))
	err := EachRow(ctx, r.db, fmt.Sprintf(`SELECT v::%s FROM %s t ORDER BY %s`, to.Type, relation, Place), args, func(row columnar.Row) error {
		converted = append(converted, bytes.Clone(row[0]))
		return nil
	})
	if pg.Rejected(err) { // Its text may quote a value that the caller must not see.
		return nil, fmt.Errorf("%s has values of column %s, written as %s, that %s cannot hold", r.file.Path, model.Spell(to.Name), from, to.Type)
	}
	return converted, err
}
