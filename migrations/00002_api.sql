-- +goose Up

-- Who did and read what. Writers take turns, so that ids appear in order.
CREATE TABLE pgstow.audit (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at         timestamptz NOT NULL,
    actor      text NOT NULL,
    address    text NOT NULL,
    request_id text NOT NULL,
    action     text NOT NULL,
    target     text NOT NULL,
    outcome    text NOT NULL,
    status     integer NOT NULL,
    detail     jsonb NOT NULL
);
CREATE INDEX ON pgstow.audit (actor, id);
CREATE INDEX ON pgstow.audit (action, id);
CREATE INDEX ON pgstow.audit USING brin (at);

-- The size of each table over time, for charts.
CREATE TABLE pgstow.samples (
    source        text NOT NULL,
    table_name    text NOT NULL,
    at            timestamptz NOT NULL,
    source_rows   bigint NOT NULL,
    source_bytes  bigint NOT NULL,
    archived_rows bigint NOT NULL,
    archive_bytes bigint NOT NULL,
    tiered_rows   bigint NOT NULL,
    tiered_bytes  bigint NOT NULL,
    lag_seconds   double precision NOT NULL,
    PRIMARY KEY (source, at, table_name)
);

-- The API lists executions by when they were queued, and follows those that have just changed.
CREATE INDEX executions_by_time ON pgstow.executions (queued_at, id);
CREATE INDEX executions_by_end ON pgstow.executions (finished_at);
