-- +goose Up

ALTER TABLE pgstow.sources
    -- Where the commit record of the last transaction that changed a mirrored table begins. A source whose
    -- WAL has no such commit there was put back to an earlier time.
    ADD last_commit_lsn bigint NOT NULL DEFAULT 0,
    -- When the checkpoint last moved or was found current, by the archive's clock.
    ADD advanced_at timestamptz,
    -- Why the stream stopped or waits, until it moves again.
    ADD stream_error text NOT NULL DEFAULT '';

-- +goose StatementBegin
CREATE OR REPLACE FUNCTION pgstow.advance(source_name text, from_lsn bigint, to_lsn bigint, changed bigint, source_time timestamptz)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE pgstow.sources
    SET lsn = to_lsn, changed_lsn = greatest(changed_lsn, changed), last_commit_lsn = greatest(last_commit_lsn, changed),
        applied_at = coalesce(source_time, applied_at), advanced_at = clock_timestamp(), stream_error = ''
    WHERE name = source_name AND lsn = from_lsn;
    IF NOT FOUND THEN
        RAISE EXCEPTION 'the checkpoint of source % is not where it was left', source_name USING ERRCODE = 'ST002';
    END IF;
END $$;
-- +goose StatementEnd
