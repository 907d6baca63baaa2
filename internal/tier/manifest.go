package tier

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// ErrReplaced means that a file left the manifest after it was listed. The work can simply start again.
var ErrReplaced = errors.New("a tiered file was replaced while it was read: try again")

// file is an entry of the manifest. A listing leaves its Groups out.
type file struct {
	Path string `json:"path"`
	parquetfile.Summary
}

func listFiles(ctx context.Context, db pg.Querier, table int32) ([]file, error) {
	rows, _ := db.Query(ctx, `SELECT path, rows, bytes, sha256, bounds, footer FROM pgstow.tier_files WHERE table_id = $1 ORDER BY path`, table)
	files, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (f file, err error) {
		err = row.Scan(&f.Path, &f.Rows, &f.Bytes, &f.SHA256, &f.Bounds, &f.Footer)
		return f, err
	})
	if err != nil {
		return nil, fmt.Errorf("list the tiered files: %w", err)
	}
	return files, nil
}

func findFile(ctx context.Context, db pg.Querier, path string) (file, error) {
	f := file{Path: path}
	err := db.QueryRow(ctx, `SELECT rows, bytes, sha256, bounds, groups, footer FROM pgstow.tier_files WHERE path = $1`, path).
		Scan(&f.Rows, &f.Bytes, &f.SHA256, &f.Bounds, &f.Groups, &f.Footer)
	if errors.Is(err, pgx.ErrNoRows) {
		return f, ErrReplaced
	}
	return f, err
}

// announce records objects before they are uploaded, so that a clean-up deletes them should they never be used.
func (k Keeper) announce(ctx context.Context, keys ...string) error {
	return k.Write(ctx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, `INSERT INTO pgstow.tier_leftovers (path, table_id, doomed) SELECT unnest($1::text[]), $2, false`, keys, k.Table.ID)
		return err
	})
}

// enter adds an uploaded file to the manifest, unless a clean-up has marked it to be deleted.
func enter(ctx context.Context, tx pgx.Tx, f file, sequence int64, outdated bool) error {
	tag, err := tx.Exec(ctx, `
		WITH announced AS (DELETE FROM pgstow.tier_leftovers WHERE path = $1 AND NOT doomed RETURNING path, table_id)
		INSERT INTO pgstow.tier_files (path, table_id, rows, bytes, sha256, bounds, groups, footer, sequence, outdated)
		SELECT path, table_id, $2, $3, $4, $5, $6, $7, $8, $9 FROM announced`,
		f.Path, f.Rows, f.Bytes, f.SHA256, f.Bounds, f.Groups, f.Footer, sequence, outdated)
	if err != nil {
		return fmt.Errorf("add %s to the manifest: %w", f.Path, err)
	}
	if tag.RowsAffected() != 1 {
		return ErrReplaced
	}
	return nil
}

// retire takes a file out of the manifest, marks it to be deleted, and counts its rows.
func retire(ctx context.Context, tx pgx.Tx, path string) (rows int64, err error) {
	err = tx.QueryRow(ctx, `
		WITH retired AS (DELETE FROM pgstow.tier_files WHERE path = $1 RETURNING path, table_id, rows),
		     marked AS (INSERT INTO pgstow.tier_leftovers (path, table_id, doomed) SELECT path, table_id, true FROM retired)
		SELECT rows FROM retired`, path).Scan(&rows)
	if errors.Is(err, pgx.ErrNoRows) {
		return 0, ErrReplaced
	} else if err != nil {
		return 0, fmt.Errorf("take %s out of the manifest: %w", path, err)
	}
	return rows, nil
}

// Size is how much of a table is in the object store.
type Size struct{ Rows, Bytes int64 }

// Sizes gives the size of each of a source's tables that has files, by its ID.
func Sizes(ctx context.Context, db pg.Querier, source string) (map[int32]Size, error) {
	rows, _ := db.Query(ctx, `
		SELECT table_id, sum(rows)::bigint, sum(bytes)::bigint FROM pgstow.tier_files
		WHERE table_id IN (SELECT id FROM pgstow.mirrors WHERE source = $1) GROUP BY table_id`, source)
	var table int32
	var size Size
	sizes := map[int32]Size{}
	if _, err := pgx.ForEachRow(rows, []any{&table, &size.Rows, &size.Bytes}, func() error { sizes[table] = size; return nil }); err != nil {
		return nil, fmt.Errorf("sum up the tiered files: %w", err)
	}
	return sizes, nil
}
