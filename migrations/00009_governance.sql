-- +goose Up

-- Source commits whose deletes a policy forgets, but which reached the cold table because a hold or
-- purge_delay might cover them. The worker deletes those of their rows that neither covers.
CREATE TABLE pgstow.forgetting (
    table_id integer NOT NULL,
    lsn      bigint NOT NULL,
    noted_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (table_id, lsn)
);

-- One row an erasure. The store lists them too, so one that is missing here was undone by a restore of the archive.
CREATE TABLE pgstow.erasures (
    id           text PRIMARY KEY,
    source       text NOT NULL,
    table_name   text NOT NULL,
    requested_by text NOT NULL,
    at           timestamptz NOT NULL DEFAULT now(),
    execution_id bigint UNIQUE,
    -- Set from when the worker finds it missing until an erasure redoes it.
    undone       boolean NOT NULL DEFAULT false,
    certificate  jsonb
);

-- The rows that a running erasure has chosen. After a crash they may no longer be found through their parents.
CREATE TABLE pgstow.erasing (
    execution_id bigint NOT NULL,
    table_id     integer NOT NULL,
    row_id       bigint NOT NULL,
    place        text NOT NULL,
    PRIMARY KEY (execution_id, table_id, row_id)
);

-- An erasure's condition names whom it is about, so it is kept only until the execution ends, however it does.
-- +goose StatementBegin
CREATE FUNCTION pgstow.end_erasure() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.request := NEW.request #- '{erase,where}' #- '{erase,args}';
    DELETE FROM pgstow.erasing WHERE execution_id = NEW.id;
    RETURN NEW;
END $$;
-- +goose StatementEnd
REVOKE ALL ON FUNCTION pgstow.end_erasure FROM PUBLIC;

CREATE TRIGGER end_erasure BEFORE UPDATE ON pgstow.executions FOR EACH ROW
WHEN (NEW.kind = 'erase' AND NEW.status NOT IN ('queued', 'running')) EXECUTE FUNCTION pgstow.end_erasure();
