-- +goose Up

-- The Iceberg catalog, as Iceberg's JDBC and SQL catalogs define it. Engines read it, and only pgstow writes it.
CREATE TABLE pgstow.iceberg_tables (
    catalog_name               varchar(255) NOT NULL,
    table_namespace            varchar(255) NOT NULL,
    table_name                 varchar(255) NOT NULL,
    metadata_location          varchar,
    previous_metadata_location varchar,
    iceberg_type               varchar(5),
    PRIMARY KEY (catalog_name, table_namespace, table_name)
);

CREATE TABLE pgstow.iceberg_namespace_properties (
    catalog_name   varchar(255) NOT NULL,
    namespace      varchar(255) NOT NULL,
    property_key   varchar(255) NOT NULL,
    property_value varchar(1000),
    PRIMARY KEY (catalog_name, namespace, property_key)
);

-- One row a table whose manifest has changed since this format began.
CREATE TABLE pgstow.tier_tables (
    table_id integer PRIMARY KEY REFERENCES pgstow.mirrors ON DELETE CASCADE,
    -- Counts the changes of its manifest, and numbers its Iceberg snapshots.
    sequence bigint NOT NULL,
    -- The columns as which engines read its files.
    columns  jsonb NOT NULL,
    -- Its snapshots and their objects. It has none while any of its files is outdated.
    iceberg  jsonb NOT NULL
);

ALTER TABLE pgstow.tier_files
    -- The change that added the file.
    ADD sequence bigint NOT NULL DEFAULT 0,
    -- Set if engines would misread the file, which must therefore be written again.
    ADD outdated boolean NOT NULL DEFAULT true;

ALTER TABLE pgstow.tier_leftovers
    -- Set if it may have rows, or their bounds, that have since left the manifest.
    ADD stale_rows boolean NOT NULL DEFAULT false,
    -- Why and when the store last refused to delete all of its versions.
    ADD refusal    text,
    ADD refused_at timestamptz;
