-- +goose Up

-- Exports live here, content included, so that every node can serve them.
CREATE TABLE pgstow.exports (
    id          text PRIMARY KEY,
    -- The owner's id, which a later account of the same name does not inherit.
    owner_id    text NOT NULL,
    owner       text NOT NULL,
    -- As source.schema.table. Its rows may be in another archive database.
    table_name  text NOT NULL,
    format      text NOT NULL,
    filter      text NOT NULL,
    -- The owner's row rules when it was asked for.
    rules       jsonb NOT NULL,
    private     boolean NOT NULL,
    status      text NOT NULL DEFAULT 'queued',
    error       text NOT NULL DEFAULT '',
    -- Each try takes the next number, and only the latest may write. A try that stops beating is taken over.
    attempt     integer NOT NULL DEFAULT 0,
    beat_at     timestamptz,
    rows        bigint NOT NULL DEFAULT 0,
    -- Set if a row is under one of the owner's alert rules.
    alerting    boolean NOT NULL DEFAULT false,
    length      bigint NOT NULL DEFAULT 0,
    sha256      text NOT NULL DEFAULT '',
    created_at  timestamptz NOT NULL DEFAULT now(),
    finished_at timestamptz,
    expires_at  timestamptz NOT NULL
);
CREATE INDEX ON pgstow.exports (owner_id);

CREATE TABLE pgstow.export_chunks (
    export_id text NOT NULL REFERENCES pgstow.exports ON DELETE CASCADE,
    attempt   integer NOT NULL,
    starts    bigint NOT NULL,
    content   bytea NOT NULL,
    PRIMARY KEY (export_id, attempt, starts)
);
ALTER TABLE pgstow.export_chunks ALTER content SET STORAGE EXTERNAL;

-- A share names an account, so it does not pass to whoever has the address next.
CREATE TABLE pgstow.export_shares (
    export_id text NOT NULL REFERENCES pgstow.exports ON DELETE CASCADE,
    user_id   text NOT NULL,
    email     text NOT NULL,
    shared_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (export_id, user_id)
);
CREATE INDEX ON pgstow.export_shares (user_id);
