-- +goose Up

-- An audit entry may be sent twice, by two nodes or after a crash. Its key makes the second time harmless.
ALTER TABLE pgstow.audit ADD COLUMN entry_key text;
CREATE UNIQUE INDEX audit_by_key ON pgstow.audit (entry_key) WHERE entry_key IS NOT NULL;
