package tier

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/tier/iceberg"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// catalogName is what engines must call the catalog.
const catalogName = "pgstow"

// tableState is a table's row of pgstow.tier_tables, and what else a change must know of it.
type tableState struct {
	Sequence int64
	Columns  []parquetfile.Column
	Iceberg  iceberg.Table
	// Files counts the manifest's files, and Outdated lists those that must be written again.
	Files    int64
	Outdated []string
	// Listed is the catalog's pointer under the table's present name.
	Listed string
	// Home begins the keys of everything that describes the table in the store.
	Home string
}

// copyKey is where the store has its copy of the manifest.
func (s tableState) copyKey() string { return s.Home + ".json" }

func (k Keeper) state(ctx context.Context) (s tableState, err error) {
	err = k.DB.QueryRow(ctx, `
		SELECT coalesce(t.sequence, 0), coalesce(t.columns, '[]'), coalesce(t.iceberg, '{}'),
		       (SELECT count(*) FROM pgstow.tier_files WHERE table_id = $1),
		       ARRAY(SELECT path FROM pgstow.tier_files WHERE table_id = $1 AND outdated ORDER BY path),
		       coalesce((SELECT metadata_location FROM pgstow.iceberg_tables WHERE (catalog_name, table_namespace, table_name) = ($2, $3, $4)), ''),
		       format('_pgstow/%s/%s-%s', $5::text, i.id, $1::int)
		FROM pgstow.tier_identity i LEFT JOIN pgstow.tier_tables t ON t.table_id = $1`,
		k.Table.ID, catalogName, k.Table.ViewName.Schema, k.Table.ViewName.Name, k.Table.Source,
	).Scan(&s.Sequence, &s.Columns, &s.Iceberg, &s.Files, &s.Outdated, &s.Listed, &s.Home)
	if err != nil {
		return s, fmt.Errorf("read the tiering state of %s: %w", k.Table.Name, err)
	}
	return s, nil
}

var errCatalogDiffers = errors.New("the new snapshot does not list what the manifest does, so nothing was changed; " +
	"if that goes on, run pgstow rebuild-manifest")

// moveCatalog makes a prepared snapshot the current one. The manifest must have been changed already.
func (k Keeper) moveCatalog(ctx context.Context, tx pgx.Tx, next prepared) error {
	tag, err := tx.Exec(ctx, `
		INSERT INTO pgstow.tier_tables AS t (table_id, sequence, columns, iceberg) VALUES ($1, $2, coalesce($3::jsonb, '[]'), $4)
		ON CONFLICT (table_id) DO UPDATE SET sequence = excluded.sequence, columns = excluded.columns, iceberg = excluded.iceberg
		WHERE t.sequence = excluded.sequence - 1`, k.Table.ID, next.Sequence, next.Columns, next.Table)
	if err != nil {
		return err
	}
	if tag.RowsAffected() != 1 {
		return ErrReplaced
	}
	if err := k.recordObjects(ctx, tx, next); err != nil {
		return err
	}
	_, err = tx.Exec(ctx, `DELETE FROM pgstow.iceberg_tables WHERE catalog_name = $1 AND metadata_location = $2`, catalogName, next.before.Iceberg.Location())
	if err != nil || !next.Table.Exists() {
		return err
	}
	files, rows, bytes := next.Table.Totals()
	tag, err = tx.Exec(ctx, `
		WITH namespace AS (INSERT INTO pgstow.iceberg_namespace_properties VALUES ($1, $2, 'exists', 'true') ON CONFLICT DO NOTHING)
		INSERT INTO pgstow.iceberg_tables (catalog_name, table_namespace, table_name, metadata_location, iceberg_type)
		SELECT $1, $2, $3, $4, 'TABLE' FROM pgstow.tier_files WHERE table_id = $5
		HAVING (count(*), coalesce(sum(rows), 0), coalesce(sum(bytes), 0)) = ($6::bigint, $7::bigint, $8::bigint) AND bool_or(outdated) IS NOT TRUE
		ON CONFLICT (catalog_name, table_namespace, table_name) DO UPDATE SET metadata_location = excluded.metadata_location`,
		catalogName, k.Table.ViewName.Schema, k.Table.ViewName.Name, next.Table.Location(), k.Table.ID, files, rows, bytes)
	if err != nil {
		return err
	}
	if tag.RowsAffected() != 1 {
		return errCatalogDiffers
	}
	return nil
}

// recordObjects keeps the snapshot's objects, and marks for deletion those that it expires and the copy of the manifest.
func (k Keeper) recordObjects(ctx context.Context, tx pgx.Tx, next prepared) error {
	tag, err := tx.Exec(ctx, `DELETE FROM pgstow.tier_leftovers WHERE path = ANY ($1) AND NOT doomed`, slices.Collect(maps.Keys(next.Objects)))
	if err != nil {
		return err
	}
	if tag.RowsAffected() != int64(len(next.Objects)) {
		return ErrReplaced
	}
	_, err = tx.Exec(ctx, `
		INSERT INTO pgstow.tier_leftovers (path, table_id, doomed) SELECT unnest($2::text[]), $1, true
		ON CONFLICT (path) DO UPDATE SET refused_at = NULL`, k.Table.ID, append(slices.Clip(next.Expired), next.before.copyKey()))
	return err
}
