package tier

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

const manifestFormat = 1

// Keeper changes one table's files. Only the worker that owns the source may have one.
type Keeper struct {
	Files
	Table archive.Table
	// Write runs a transaction that is fenced by the worker's lease.
	Write func(context.Context, func(pgx.Tx) error) error
	// Permit is asked before each step that takes rows from anywhere. An error stops the work.
	Permit func(context.Context) error
	// Done is told of the rows that each step moved or purged.
	Done func(rows int64)
}

// folder is where the table's files go. The names before = are unlikely to be those of columns,
// which query engines would hide behind them.
func (k Keeper) folder() string {
	return "stow_source=" + k.Table.Source + "/stow_table=" + escape(k.Table.Name.String()) + "/"
}

// escape spells a partition's value as Hive does, and stays within the limits on names and keys.
func escape(value string) string {
	const maxBytes = 200
	var out strings.Builder
	for _, c := range []byte(value) {
		if out.Len() >= maxBytes {
			break
		}
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '_' || c == '.' || c == '-' {
			out.WriteByte(c)
		} else {
			fmt.Fprintf(&out, "%%%02X", c)
		}
	}
	return out.String()
}

// settled runs work between two clean-ups: one for what a crash left, and one for what the work does.
func (k Keeper) settled(ctx context.Context, work func() error) error {
	if err := k.settle(ctx); err != nil {
		return err
	}
	err := work()
	if errors.Is(err, objectstore.ErrUnavailable) {
		return err // Another round of retries would only keep the next job waiting.
	}
	return errors.Join(err, k.settle(ctx))
}

// settle brings the store in line with the manifest. The leftovers are forgotten last, so a crash
// at any step makes the next run repeat it.
func (k Keeper) settle(ctx context.Context) error {
	var doomed []string
	var unpublished bool
	err := k.Write(ctx, func(tx pgx.Tx) error {
		return tx.QueryRow(ctx, `
			WITH claimed AS (UPDATE pgstow.tier_leftovers SET doomed = true WHERE table_id = $1 RETURNING path)
			SELECT ARRAY(SELECT path FROM claimed), EXISTS (SELECT FROM pgstow.tier_files WHERE table_id = $1 AND NOT published)`,
			k.Table.ID).Scan(&doomed, &unpublished)
	})
	if err != nil || len(doomed) == 0 && !unpublished {
		return err
	}
	store, err := objectstore.Open(k.Store)
	if err != nil {
		return err
	}
	published, err := k.publish(ctx, store)
	for i := 0; i < len(doomed) && err == nil; i++ {
		err = store.Delete(ctx, doomed[i])
	}
	if err != nil {
		return err
	}
	return k.Write(ctx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, `
			WITH forgotten AS (DELETE FROM pgstow.tier_leftovers WHERE path = ANY ($1))
			UPDATE pgstow.tier_files SET published = true WHERE path = ANY ($2) AND NOT published`, doomed, published)
		return err
	})
}

// publish copies the table's manifest into the store, for whoever must read it without the archive.
func (k Keeper) publish(ctx context.Context, store objectstore.Store) (paths []string, err error) {
	var archiveID string
	if err := k.DB.QueryRow(ctx, `SELECT id::text FROM pgstow.tier_identity`).Scan(&archiveID); err != nil {
		return nil, err
	}
	manifest := struct {
		parquetfile.Description
		Files []file `json:"files"`
	}{Description: describe(k.Table)}
	manifest.Format = manifestFormat
	if manifest.Files, err = listFiles(ctx, k.DB, k.Table.ID); err != nil {
		return nil, err
	}
	for _, f := range manifest.Files {
		paths = append(paths, f.Path)
	}
	content, _ := json.Marshal(manifest) // Strings and numbers always marshal.
	key := fmt.Sprintf("_pgstow/%s/%s-%d.json", k.Table.Source, archiveID, k.Table.ID)
	return paths, store.Put(ctx, key, io.NewSectionReader(bytes.NewReader(content), 0, int64(len(content))))
}
