package worker_test

import (
	"errors"
	"regexp"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestStreamedChangesArrive(t *testing.T) {
	l := newLab(t, notes)
	l.policy("notes")
	l.once("rows=0")
	l.src.Exec(`INSERT INTO notes VALUES (1, aged(99), 'a'), (2, aged(1), 'b'), (3, aged(1), 'c'), (4, aged(99), 'd');
		UPDATE notes SET body = 'edited' WHERE id <= 2; DELETE FROM notes WHERE id = 2; UPDATE notes SET at = now() WHERE id = 4`)
	l.src.Exec(`BEGIN; DELETE FROM notes; ROLLBACK`)
	l.once("rows=1")
	l.history("app.notes", "id, body", "1edited:archived 2edited:deleted 3c:live 4d:live")
}

func TestForgetDropsOnlyTheApplicationsDeletes(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes SELECT n, aged(CASE n WHEN 1 THEN 99 ELSE 1 END) FROM generate_series(1, 5) AS n`)
	forget := func(p *model.Policy) { p.OnSourceDelete = model.Forget }
	l.policy("notes", forget)
	l.once("rows=1")
	l.src.Exec(`DELETE FROM notes WHERE id = 2`)
	l.once("rows=0")
	l.policy("notes", forget, func(p *model.Policy) { p.Hold = true })
	l.src.Exec(`DELETE FROM notes WHERE id = 3`)
	l.once("rows=0 held.*")
	l.policy("notes", forget)
	l.onConfirm = func() error { return errors.New("no quorum") }
	l.src.Exec(`DELETE FROM notes WHERE id = 4`)
	l.once("rows=0 held.*")
	l.onConfirm = nil
	l.src.Exec(`TRUNCATE notes`)
	l.once("rows=0")
	l.history("app.notes", "id", "1:archived 3:deleted 4:deleted 5:deleted")
}

func TestAReusedKeyKeepsEveryVersion(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes VALUES (1, aged(99), 'first')`)
	l.policy("notes")
	l.once("rows=1")
	l.src.Exec(`TRUNCATE notes; INSERT INTO notes VALUES (1, aged(1), 'second'); DELETE FROM notes; INSERT INTO notes VALUES (1, aged(98), 'third')`)
	l.once("rows=1")
	l.history("app.notes", "body", "first:archived second:deleted third:archived")
}

func TestLargeValuesThatAreNotResent(t *testing.T) {
	l := newLab(t, `
		CREATE TABLE docs (id int PRIMARY KEY, at timestamptz, n int, body text);
		ALTER TABLE docs ALTER body SET STORAGE EXTERNAL;
		INSERT INTO docs VALUES (1, aged(1), 0, repeat('copied ', 9000)), (3, aged(1), 0, repeat('x', 5000))`)
	l.policy("docs")
	l.once("rows=0")
	l.src.Exec(`INSERT INTO docs VALUES (2, aged(1), 0, repeat('streamed ', 9000)); UPDATE docs SET n = 1;
		DELETE FROM docs WHERE id = 3; UPDATE docs SET id = id + 10, at = aged(99)`)
	l.once("rows=2")
	l.history("app.docs", "id, '/', n, '/', length(body)", "11/1/63000:archived 12/1/81000:archived 3/1/5000:deleted")
}

// The backlog is long enough for the SQL transport, its transaction spans several batches, and
// one of its keys meets a stray row, so that COPY must give way.
func TestALongBacklogWithAHugeTransaction(t *testing.T) {
	l := newLoneLab(t, notes)
	l.policy("notes")
	l.once("rows=0")
	l.arc.Exec(`INSERT INTO ` + l.arc.Value(`SELECT live_table FROM pgstow.tables`) + ` VALUES (777, now(), 'stray')`)
	for _, ids := range []string{"1, 1000", "1001, 45000", "45001, 50000"} {
		l.src.Exec(`INSERT INTO notes SELECT n, aged(1), repeat(md5(n::text), 25) FROM generate_series(` + ids + `) AS n`)
	}
	l.expect("rows=50000", l.run("notes", model.KindVerify, model.Request{}))
	l.arc.Expect(`SELECT string_agg(body, ' ') FROM app.notes WHERE _stow_state = 'deleted'`, "stray")
	l.matches(l.log(), "caught up through SQL")
}

// A copy of the slot would not wait for the standbys that the slot itself waits for. The setting came with PostgreSQL 17.
func TestABacklogWaitsForSynchronizedStandbys(t *testing.T) {
	l := newLoneLab(t, notes)
	l.policy("notes")
	l.once("rows=0")
	transport := "caught up through SQL"
	if l.src.Server.Version() >= 17 {
		transport = "over the replication protocol.*synchronized_standby_slots"
		l.src.Exec(`SELECT pg_create_physical_replication_slot('standby', true)`)
		l.src.Server.Restart(t, pgtest.Settings{"synchronized_standby_slots": "standby"})
	}
	l.src.Exec(`INSERT INTO notes SELECT n, aged(1), repeat(md5(n::text), 25) FROM generate_series(1, 25000) AS n`)
	l.start()
	if l.src.Server.Version() >= 17 {
		l.src.Await(`SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'WaitForStandbyConfirmation'`, "1")
		l.arc.Expect(`SELECT count(*) FROM app.notes`, "0")
		l.src.Exec(`SELECT pg_replication_slot_advance('standby', pg_current_wal_lsn())`)
	}
	l.arc.Await(`SELECT count(*) FROM app.notes`, "25000")
	pgtest.Eventually(t, "the log to name the transport", func() bool { return regexp.MustCompile(transport).MatchString(l.log()) })
}

func TestAnIdleSlotAdvances(t *testing.T) {
	l := newLab(t, notes+`CREATE TABLE other (n int)`)
	l.policy("notes")
	l.start()
	l.arc.Await(`SELECT state FROM pgstow.mirrors`, "mirroring")
	l.src.Exec(`INSERT INTO other VALUES (1)`)
	lsn := l.src.Value(`SELECT pg_current_wal_lsn()`)
	l.src.Await(`SELECT confirmed_flush_lsn >= '`+lsn+`' FROM pg_replication_slots WHERE database = current_database() AND NOT temporary`, "t")
}

func TestOneTablesRejectedChangesStopNoOther(t *testing.T) {
	l := newLab(t, notes+`CREATE TABLE other (LIKE notes INCLUDING ALL)`)
	l.policy("notes")
	l.policy("other")
	l.once("rows=0")
	live := l.arc.Value(`SELECT live_table FROM pgstow.tables WHERE table_name = 'notes'`)
	l.arc.Exec(`ALTER TABLE ` + live + ` ADD CONSTRAINT picky CHECK (body <> 'bad')`)
	l.start()
	l.src.Exec(`INSERT INTO notes VALUES (1, aged(99), 'bad'); INSERT INTO other VALUES (1, aged(99), 'good')`)
	l.expect("rows=1", l.run("other", model.KindArchive, model.Request{}))
	l.expect("rows=0 failed: .*picky.*", l.run("notes", model.KindArchive, model.Request{}))
	l.arc.Exec(`ALTER TABLE ` + live + ` DROP CONSTRAINT picky`)
	l.expect("rows=1", l.run("notes", model.KindArchive, model.Request{}))
}
