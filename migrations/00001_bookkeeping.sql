-- +goose Up

-- One row a source: who may write its tables, and how far its stream has been applied.
CREATE TABLE pgstow.sources (
    name           text PRIMARY KEY,
    -- Every claim takes a new lease, and every write checks it.
    cluster_id     text NOT NULL DEFAULT '',
    epoch          bigint NOT NULL DEFAULT 0,
    lease          bigint NOT NULL DEFAULT 0,
    -- The database that the checkpoint belongs to.
    system_id      text NOT NULL DEFAULT '',
    database_name  text NOT NULL DEFAULT '',
    timeline       integer NOT NULL DEFAULT 0,
    generation     bigint NOT NULL DEFAULT 0,
    -- All before lsn is applied. changed_lsn is the last commit that touched a mirrored table.
    lsn            bigint NOT NULL DEFAULT 0,
    changed_lsn    bigint NOT NULL DEFAULT 0,
    -- The source's time at lsn.
    applied_at     timestamptz,
    publication    text NOT NULL DEFAULT '',
    -- The archive's own system identifier and timeline when it was last claimed.
    archive_origin text NOT NULL DEFAULT '',
    -- Why nothing is removed until an admin accepts it.
    removal_held   text NOT NULL DEFAULT ''
);

-- One row a mirrored table. Its rows are in pgstow_data.live_<id> and pgstow_data.cold_<id>.
CREATE TABLE pgstow.mirrors (
    id          integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    source      text NOT NULL REFERENCES pgstow.sources,
    schema_name text NOT NULL,
    table_name  text NOT NULL,
    -- The name by which a policy found it; it differs after the table is renamed.
    policy_name text NOT NULL,
    -- The names that it had before, on which row rules may still rest.
    renamed_from text[] NOT NULL DEFAULT '{}',
    view_schema text NOT NULL,
    view_table  text NOT NULL,
    shape       jsonb NOT NULL,
    state       text NOT NULL,
    reason      text NOT NULL DEFAULT '',
    -- The last key of an unfinished first copy.
    copied_to   text[],
    -- Set when the source went back in time, until the table is reconciled.
    rewound     boolean NOT NULL DEFAULT false,
    age_column  text NOT NULL DEFAULT '',
    -- The span of a new cold partition: day or month.
    cold_span   text NOT NULL DEFAULT 'month',
    -- The foreign keys of the family that this table's policy heads.
    links       jsonb NOT NULL DEFAULT '[]',
    UNIQUE (source, schema_name, table_name)
);

CREATE VIEW pgstow.tables AS
SELECT source, schema_name, table_name,
       format('%I.%I', view_schema, view_table) AS view_name,
       'pgstow_data.live_' || id AS live_table
FROM pgstow.mirrors;

CREATE SCHEMA pgstow_data;

-- The ledger: what entered and what left each cold partition.
CREATE TABLE pgstow.partitions (
    name     text PRIMARY KEY,
    table_id integer NOT NULL REFERENCES pgstow.mirrors,
    starts   timestamptz NOT NULL,
    ends     timestamptz NOT NULL,
    entered  bigint NOT NULL DEFAULT 0,
    departed bigint NOT NULL DEFAULT 0
);
CREATE INDEX ON pgstow.partitions (table_id, starts);

-- Rows that a source transaction may delete. The stream closes a batch by deleting it from here.
CREATE TABLE pgstow.batches (
    table_id integer NOT NULL,
    xid      bigint NOT NULL,
    lsn      bigint NOT NULL,
    rows     bytea NOT NULL,
    PRIMARY KEY (table_id, xid)
);
ALTER TABLE pgstow.batches ALTER rows SET STORAGE EXTERNAL;

-- Streamed changes that wait while their table is copied, compared or migrated.
CREATE TABLE pgstow.backlog (
    table_id integer NOT NULL,
    seq      bigint GENERATED ALWAYS AS IDENTITY,
    -- The batches that these changes close.
    closes   bigint[] NOT NULL,
    changes  bytea NOT NULL,
    PRIMARY KEY (table_id, seq)
);
ALTER TABLE pgstow.backlog ALTER changes SET STORAGE EXTERNAL;

-- Cold rows that the source transaction xid restores. The stream hides them when it delivers it.
CREATE TABLE pgstow.restoring (
    table_id integer NOT NULL,
    xid      bigint NOT NULL,
    row_id   bigint NOT NULL,
    PRIMARY KEY (table_id, xid, row_id)
);

-- Restored rows that their policy leaves alone for a while.
CREATE TABLE pgstow.kept (
    table_id integer NOT NULL,
    identity bytea NOT NULL,
    until    timestamptz NOT NULL,
    xid      bigint NOT NULL,
    PRIMARY KEY (table_id, identity)
);

-- Source partitions on their way out. checksum is set once their rows are in cold.
CREATE TABLE pgstow.detaching (
    table_id  integer NOT NULL,
    partition oid NOT NULL,
    intent    jsonb NOT NULL,
    checksum  text,
    PRIMARY KEY (table_id, partition)
);

CREATE TABLE pgstow.executions (
    id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    source       text NOT NULL,
    table_name   text NOT NULL,
    kind         text NOT NULL,
    status       text NOT NULL,
    rows         bigint NOT NULL DEFAULT 0,
    blocked      bigint NOT NULL DEFAULT 0,
    repaired     bigint NOT NULL DEFAULT 0,
    cutoff       timestamptz,
    queued_at    timestamptz NOT NULL DEFAULT now(),
    started_at   timestamptz,
    finished_at  timestamptz,
    error        text NOT NULL DEFAULT '',
    requested_by text NOT NULL DEFAULT '',
    request      jsonb NOT NULL DEFAULT '{}',
    detail       jsonb NOT NULL DEFAULT '{}',
    cancelling   boolean NOT NULL DEFAULT false
);
CREATE INDEX ON pgstow.executions (source, table_name, id);
CREATE INDEX ON pgstow.executions (source, id) WHERE status IN ('queued', 'running');

-- Opens every writing transaction. A claim waits for the lock, so no write outlives its lease.
-- +goose StatementBegin
CREATE FUNCTION pgstow.fence(source_name text, held_lease bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock_shared(1885827956, hashtext(source_name));
    IF NOT EXISTS (SELECT FROM pgstow.sources WHERE name = source_name AND lease = held_lease) THEN
        RAISE EXCEPTION 'another pgstow has taken over source %', source_name USING ERRCODE = 'ST001';
    END IF;
    PERFORM set_config('pgstow.writer', 'on', true);
END $$;
-- +goose StatementEnd

-- Cold rows may be the only copy, so a statement typed by mistake must not reach them.
-- +goose StatementBegin
CREATE FUNCTION pgstow.guard() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('pgstow.writer', true) IS DISTINCT FROM 'on' THEN
        RAISE EXCEPTION '% on archived rows is refused: this may be their only copy', TG_OP
            USING ERRCODE = 'insufficient_privilege', HINT = 'Set purge_after in the table''s policy.';
    END IF;
    RETURN NULL;
END $$;
-- +goose StatementEnd

-- Moves the checkpoint. One that is not where its writer left it has been restored from a backup.
-- +goose StatementBegin
CREATE FUNCTION pgstow.advance(source_name text, from_lsn bigint, to_lsn bigint, changed bigint, source_time timestamptz)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE pgstow.sources SET lsn = to_lsn, changed_lsn = greatest(changed_lsn, changed), applied_at = coalesce(source_time, applied_at)
    WHERE name = source_name AND lsn = from_lsn;
    IF NOT FOUND THEN
        RAISE EXCEPTION 'the checkpoint of source % is not where it was left', source_name USING ERRCODE = 'ST002';
    END IF;
END $$;
-- +goose StatementEnd

-- Makes sure that a table has a cold partition for rows that leave at a moment.
-- +goose StatementBegin
CREATE FUNCTION pgstow.open_partition(mirror integer, moment timestamptz DEFAULT now()) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    span text;
    low  timestamptz;
    high timestamptz;
    part text;
BEGIN
    IF EXISTS (SELECT FROM pgstow.partitions WHERE table_id = mirror AND starts <= moment AND moment < ends) THEN
        RETURN;
    END IF;
    SELECT cold_span INTO span FROM pgstow.mirrors WHERE id = mirror;
    SELECT greatest(date_trunc(span, moment), max(ends) FILTER (WHERE ends <= moment)),
           least(date_trunc(span, moment) + ('1 ' || span)::interval, min(starts) FILTER (WHERE starts > moment))
    INTO low, high FROM pgstow.partitions WHERE table_id = mirror;
    part := format('pgstow_data.cold_%s_%s', mirror, to_char(low, 'YYYYMMDD'));
    -- Attaching, unlike CREATE TABLE ... PARTITION OF, does not wait for readers.
    EXECUTE format('CREATE TABLE %s (LIKE pgstow_data.cold_%s INCLUDING DEFAULTS)', part, mirror);
    EXECUTE format('CREATE TRIGGER guard BEFORE UPDATE OR DELETE OR TRUNCATE ON %s EXECUTE FUNCTION pgstow.guard()', part);
    EXECUTE format('ALTER TABLE pgstow_data.cold_%s ATTACH PARTITION %s FOR VALUES FROM (%L) TO (%L)', mirror, part, low, high);
    INSERT INTO pgstow.partitions (name, table_id, starts, ends) VALUES (part, mirror, low, high);
END $$;
-- +goose StatementEnd

REVOKE ALL ON SCHEMA pgstow, pgstow_data FROM PUBLIC;
REVOKE ALL ON ALL FUNCTIONS IN SCHEMA pgstow FROM PUBLIC;
