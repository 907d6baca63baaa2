-- +goose Up

-- The pointers that a foreign key under a policy's unlink cleared when their parent row left the source.
-- Each is recorded before the source transaction xid deletes that row, and a restore sets it again.
CREATE TABLE pgstow.unlinked (
    -- The parent: its table, and its key's columns as concat() prints them.
    table_id   integer NOT NULL REFERENCES pgstow.mirrors,
    parent_key text[] NOT NULL,
    xid        bigint NOT NULL,
    -- The table that pointed, its key's columns, the columns that were cleared, and what they were set to.
    link       jsonb NOT NULL,
    -- The row that pointed, and what the cleared columns held.
    child_key  text[] NOT NULL,
    old_values text[] NOT NULL
);
CREATE INDEX ON pgstow.unlinked (table_id, parent_key);
CREATE INDEX ON pgstow.unlinked (table_id, xid);
