package tier

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

const manifestFormat = 1

// withCleanUp runs work between two clean-ups: one for what a crash left, and one for what the work does.
func (k Keeper) withCleanUp(ctx context.Context, work func() error) error {
	if err := k.cleanUp(ctx); err != nil {
		return err
	}
	err := work()
	if errors.Is(err, objectstore.ErrUnavailable) {
		return err // Another round of retries would only keep the next job waiting.
	}
	return errors.Join(err, k.cleanUp(ctx))
}

// cleanUp brings the store in line with the manifest. The leftovers are forgotten last, so a crash
// at any step makes the next run repeat it.
func (k Keeper) cleanUp(ctx context.Context) error {
	var doomed []string
	var unpublished bool
	err := k.Write(ctx, func(tx pgx.Tx) error {
		return tx.QueryRow(ctx, `
			WITH marked AS (UPDATE pgstow.tier_leftovers SET doomed = true WHERE table_id = $1 RETURNING path)
			SELECT ARRAY(SELECT path FROM marked), EXISTS (SELECT FROM pgstow.tier_files WHERE table_id = $1 AND NOT published)`,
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
	if err != nil {
		return err
	}
	for _, path := range doomed {
		if err := store.Delete(ctx, path); err != nil {
			return err
		}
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
