package tier

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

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
// at any step makes the next run repeat it. What the store refuses to delete stays a leftover, for Retained
// to report; it is tried again at every run if it has stale rows, and otherwise daily.
func (k Keeper) cleanUp(ctx context.Context) error {
	var doomed []string
	var unpublished bool
	err := k.Write(ctx, func(tx pgx.Tx) error {
		return tx.QueryRow(ctx, `
			WITH marked AS (
				UPDATE pgstow.tier_leftovers SET doomed = true
				WHERE table_id = $1 AND (stale_rows OR refused_at IS NULL OR refused_at < now() - interval '1 day') RETURNING path
			)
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
	state, err := k.state(ctx)
	if err != nil {
		return err
	}
	published, err := k.publish(ctx, store, state.copyKey())
	if err != nil {
		return err
	}
	crashpoint.Hit("tier.published")
	refusals, err := deleteAll(ctx, store, doomed, state.copyKey())
	if err != nil {
		return err
	}
	return k.Write(ctx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, `
			WITH forgotten AS (DELETE FROM pgstow.tier_leftovers WHERE path = ANY ($1) AND NOT $2::jsonb ? path),
			     kept AS (UPDATE pgstow.tier_leftovers SET refusal = value, refused_at = now() FROM jsonb_each_text($2) WHERE path = key)
			UPDATE pgstow.tier_files SET published = true WHERE path = ANY ($3) AND NOT published`, doomed, refusals, published)
		return err
	})
}

// deleteAll deletes objects with their versions, and gives the reason for each that the store keeps.
// The copy of the manifest is up to date by now, so only its earlier versions go.
func deleteAll(ctx context.Context, store objectstore.Store, keys []string, copyKey string) (map[string]string, error) {
	refusals := map[string]string{}
	for _, key := range keys {
		remove := store.Delete
		if key == copyKey {
			remove = store.DeleteOldVersions
		}
		if err := remove(ctx, key); errors.Is(err, objectstore.ErrRetained) {
			refusals[key] = err.Error()
		} else if err != nil {
			return nil, err
		}
		crashpoint.Hit("tier.deleted")
	}
	return refusals, nil
}

// Retained fails, with objectstore.ErrRetained, while the store keeps any object with rows that have left the
// tables' manifests. A purge or an erasure is not complete until it passes.
func Retained(ctx context.Context, db pg.Querier, tables []archive.Table) error {
	for _, t := range tables {
		var objects int
		var example string
		err := db.QueryRow(ctx, `
			SELECT count(*), coalesce((array_agg(refusal ORDER BY path LIKE '%.parquet' DESC, path))[1], '')
			FROM pgstow.tier_leftovers WHERE table_id = $1 AND stale_rows AND refusal IS NOT NULL`, t.ID).Scan(&objects, &example)
		if err != nil {
			return fmt.Errorf("look for objects of %s that were not deleted: %w", t.Name, err)
		}
		if objects > 0 {
			return retainedError(fmt.Sprintf("rows have left %s, but %d objects with them or their bounds could not be deleted, "+
				"which each purge tries again: %s", t.Name, objects, example))
		}
	}
	return nil
}

type retainedError string

func (e retainedError) Error() string { return string(e) }
func (retainedError) Unwrap() error   { return objectstore.ErrRetained }

const manifestFormat = 1

// manifestCopy is a table's manifest in the store, for whoever must read it without the archive.
type manifestCopy struct {
	parquetfile.Description
	Files []file `json:"files"`
}

// publish stores the copy of the manifest, and gives the paths that it lists.
func (k Keeper) publish(ctx context.Context, store objectstore.Store, key string) ([]string, error) {
	files, err := listFiles(ctx, k.DB, k.Table.ID)
	if err != nil {
		return nil, err
	}
	manifest := manifestCopy{describe(k.Table), files}
	manifest.Format = manifestFormat
	content, _ := json.Marshal(manifest) // Strings and numbers always marshal.
	paths := pg.Each(files, func(f file) string { return f.Path })
	// Writing it again would give a locked bucket one more version to keep, at every attempt to delete the others.
	if stored, err := objectstore.GetBytes(ctx, store, key); err != nil && !errors.Is(err, objectstore.ErrMissing) || bytes.Equal(stored, content) {
		return paths, err
	}
	return paths, objectstore.PutBytes(ctx, store, key, content)
}
