-- +goose Up

-- The manifest: one row a Parquet file whose rows are archived rows of the table.
CREATE TABLE pgstow.tier_files (
    -- Relative to the object store's URL.
    path     text PRIMARY KEY,
    table_id integer NOT NULL REFERENCES pgstow.mirrors,
    rows     bigint NOT NULL,
    bytes    bigint NOT NULL,
    sha256   text NOT NULL,
    -- The least and greatest value of each column that has an order, the key and the age among them.
    bounds   jsonb NOT NULL,
    -- The same for each row group, with its place in the file and its checksum.
    groups   jsonb NOT NULL,
    footer   jsonb NOT NULL,
    added_at timestamptz NOT NULL DEFAULT now(),
    -- Set once the store's own copy of the manifest lists it.
    published boolean NOT NULL DEFAULT false
);
CREATE INDEX ON pgstow.tier_files (table_id);

-- Files to delete from the store: those on their way into the manifest, should they never arrive, and
-- those that have left it. No other file is ever deleted, since an archive restored from a backup
-- does not know of files that may hold the only copy of their rows.
CREATE TABLE pgstow.tier_leftovers (
    path     text PRIMARY KEY,
    table_id integer NOT NULL REFERENCES pgstow.mirrors,
    -- Once set, the file can no longer enter the manifest.
    doomed   boolean NOT NULL
);

-- Tells this archive's manifests from another's in a bucket that both have used.
CREATE TABLE pgstow.tier_identity AS SELECT gen_random_uuid() AS id;
