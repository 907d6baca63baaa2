-- +goose Up

-- Rows that have come back to the source, as with a dump, and whose earlier copies may be in Parquet files.
-- The next tiering finds those copies and hides them.
CREATE TABLE pgstow.returned (
    table_id   integer NOT NULL REFERENCES pgstow.mirrors,
    digest     bytea NOT NULL,
    -- Of the key alone, so that the files' other columns need not be read. Without a key it is the digest.
    key_digest bytea NOT NULL,
    copies     bigint NOT NULL,
    noted_at   timestamptz NOT NULL DEFAULT now()
);
