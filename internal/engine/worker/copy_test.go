package worker_test

import (
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

func TestAFirstCopyResumesAndAbsorbsTheWritesMadeMeanwhile(t *testing.T) {
	l := newLoneLab(t, `
		CREATE TABLE big (name text PRIMARY KEY, n int);
		INSERT INTO big SELECT lpad(n::text, 6, '0'), n FROM generate_series(1, 2500) AS n;
		UPDATE pg_class SET relpages = 1000000, reltuples = 2500 WHERE oid = 'big'::regclass; -- Rows that seem wide come in small chunks.
		ALTER TABLE big SET (autovacuum_enabled = off)`)
	l.once("rows=0")
	// The archive stalls at the commit of the second chunk.
	l.arc.Exec(`
		CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NEW; END';
		CREATE TRIGGER stall BEFORE UPDATE ON pgstow.mirrors FOR EACH ROW WHEN (NEW.copied_to[1] = '002000') EXECUTE FUNCTION stall()`)
	stall := l.openOn(l.arc, `SELECT pg_advisory_xact_lock(1)`)
	l.setPolicies("", model.Policy{Table: "big"})
	stop := l.start()
	l.arc.Await(`SELECT copied_to FROM pgstow.mirrors`, "{001000}")
	stop()
	stall.commit()
	firstRow := `SELECT xmin FROM pgstow_data.live_1 WHERE n = 1`
	copied := l.arc.Value(firstRow)
	l.src.Exec(`UPDATE big SET n = -n WHERE n IN (5, 1500); DELETE FROM big WHERE n = 6;
		UPDATE big SET name = 'late' WHERE n = 7; UPDATE big SET name = '000000' WHERE n = 2400; INSERT INTO big VALUES ('new', 0)`)
	l.once("rows=0")
	l.arc.Expect(firstRow, copied)
	l.history("app.big WHERE _stow_state <> 'live'", "n", "6:deleted")
}
