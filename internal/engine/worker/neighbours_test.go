package worker_test

import (
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/test/pgtest"
)

// awaitState waits until status shows a table in a state, for a reason that contains some words.
func (l *lab) awaitState(table string, state model.TableState, words string) {
	l.t.Helper()
	pgtest.Eventually(l.t, "status shows "+table+" as "+string(state)+": "+words, func() bool {
		for _, row := range worker.Status(l.t.Context(), l.spec()).Tables {
			if row.Table == table {
				return row.State == state && strings.Contains(row.Reason, words)
			}
		}
		return false
	})
}

func TestACopyGivesWayToAMigration(t *testing.T) {
	// The rows are more than the sockets between the two databases hold.
	l := newLab(t, `CREATE TABLE big (id int PRIMARY KEY, body text); INSERT INTO big SELECT g, repeat('x', 100000) FROM generate_series(1, 300) g`)
	l.once("rows=0")
	l.arc.Exec(`
		CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NEW; END';
		CREATE FUNCTION slow_down() RETURNS event_trigger LANGUAGE plpgsql AS $$
		DECLARE made text := (SELECT object_identity FROM pg_event_trigger_ddl_commands() WHERE object_identity ~ '\.(live_\d+|stage)$');
		BEGIN IF made IS NOT NULL THEN EXECUTE format('CREATE TRIGGER stall BEFORE INSERT ON %s FOR EACH ROW EXECUTE FUNCTION stall()', made); END IF; END $$;
		CREATE EVENT TRIGGER slow_down ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION slow_down()`)
	l.start()
	const stalled = `SELECT count(*) > 0 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted AND objid = 1
		AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`
	migrateDuring := func(begin func()) {
		t.Helper()
		stall := l.openOn(l.arc, `SELECT pg_advisory_xact_lock(1)`)
		begin()
		l.arc.Await(stalled, "t")
		l.src.Exec(`SET lock_timeout = '30s'; BEGIN; LOCK big; COMMIT`)
		stall.commit()
	}
	migrateDuring(func() { l.mirrorOnly("big") })
	l.awaitState("big", model.Mirroring, "")
	var verified func() model.Execution
	migrateDuring(func() { verified = l.enqueue(model.Execution{Table: "big", Kind: model.KindVerify}) })
	l.expect("rows=300", verified())
}

func TestALockedArchiveTableStopsNoOther(t *testing.T) {
	l := newLab(t, `CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int PRIMARY KEY)`)
	l.mirrorOnly("a", "b")
	l.once("rows=0")
	l.start()
	lock := l.openOn(l.arc, `LOCK `+l.arc.Value(`SELECT live_table FROM pgstow.tables WHERE table_name = 'a'`))
	l.src.Exec(`INSERT INTO a VALUES (1); INSERT INTO b VALUES (1)`)
	l.arc.Await(`SELECT count(*) FROM app.b`, "1")
	lock.commit()
	l.arc.Await(`SELECT count(*) FROM app.a`, "1")
}

func TestStatusNamesAStalledStream(t *testing.T) {
	l := mirrored(t, "")
	l.arc.Exec(`ALTER TABLE pgstow.sources ADD CONSTRAINT frozen CHECK (changed_lsn <= ` + l.arc.Value(`SELECT changed_lsn FROM pgstow.sources`) + `)`)
	l.src.Exec(`UPDATE notes SET body = 'edited'`)
	l.start()
	l.awaitState("notes", model.Stalled, "frozen")
	l.arc.Exec(`ALTER TABLE pgstow.sources DROP CONSTRAINT frozen`)
	l.awaitState("notes", model.Mirroring, "")
}

func TestAWaitNamesItsTransactions(t *testing.T) {
	t.Parallel()
	l := labOn(t, pgtest.SourceServer(t, pgtest.Settings{"max_prepared_transactions": "1"}).Database(t), pgtest.Archive(t), twoDue)
	l.src.Exec(`BEGIN; INSERT INTO notes VALUES (3); PREPARE TRANSACTION 'forgotten'`)
	open := l.open(`INSERT INTO notes VALUES (4)`)
	l.policy("notes")
	done := make(chan error, 1)
	go func() {
		_, err := l.worker(1).Once(t.Context(), nil)
		done <- err
	}()
	l.awaitAlert(model.AlertMirrorDown, "", `prepared transaction 'forgotten'.*open transaction of pid \d+`)
	l.awaitState("notes", model.Pending, "forgotten")
	open.commit()
	l.src.Exec(`ROLLBACK PREPARED 'forgotten'`)
	l.must(<-done)
}

func TestAnOwnerWithFewConnectionsAndCautiousDefaults(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes SELECT g, aged(99) FROM generate_series(1, 600) g`)
	l.role = l.src.Name + "_rationed"
	l.src.Exec(strings.ReplaceAll(`CREATE ROLE me LOGIN REPLICATION CONNECTION LIMIT 5; ALTER TABLE notes OWNER TO me;
		ALTER ROLE me SET default_transaction_read_only = on; ALTER ROLE me SET wal_sender_timeout = '1ms';
		GRANT CREATE ON DATABASE `+l.src.Name+` TO me`, " me", " "+l.role))
	if l.src.Server.Version() >= 17 {
		l.src.Exec(`ALTER ROLE ` + l.role + ` SET transaction_timeout = '500ms'`)
	}
	l.policy("notes", func(p *model.Policy) { p.BatchRows = 20 })
	l.once("rows=600")
	l.src.Exec(`ALTER ROLE ` + l.role + ` CONNECTION LIMIT 4`)
	l.refused("connection limit.*CONNECTION LIMIT")
}

func TestARenamedDatabaseKeepsItsSlot(t *testing.T) {
	l := newLoneLab(t, twoDue)
	l.policy("notes")
	l.once("rows=2")
	l.src.Exec(`INSERT INTO notes VALUES (3, now(), 'brief'); DELETE FROM notes`)
	pgtest.Eventually(t, "the database is renamed", func() bool {
		_, err := l.src.Server.Query(t.Context(), "postgres", `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '`+l.src.Name+`'`)
		l.must(err)
		_, err = l.src.Server.Query(t.Context(), "postgres", `ALTER DATABASE `+l.src.Name+` RENAME TO renamed`)
		return err == nil
	})
	l.src.URL = l.src.Server.URL("renamed")
	l.once("rows=0")
	l.history("app.notes", "body", "a:archived b:archived brief:deleted")
	l.src.Expect(`SELECT count(*) FROM pg_replication_slots`, "1")
}

func TestABacklogOfCompressedValuesNeedsLittleTemporarySpace(t *testing.T) {
	l := newLoneLab(t, `CREATE TABLE docs (id serial PRIMARY KEY, body text)`)
	l.mirrorOnly("docs")
	l.once("rows=0")
	l.src.Exec(`INSERT INTO docs (body) SELECT repeat('-', 1000000) FROM generate_series(1, 60)`)
	l.src.Exec(`SELECT pg_logical_emit_message(false, 'filler', repeat('x', 17000000))`)
	l.expect("rows=0", l.run("docs", model.KindArchive, model.Request{}))
	l.matches(l.log(), "replication protocol.*temp_file_limit")
	l.arc.Expect(`SELECT sum(length(body)) FROM app.docs`, "60000000")
}
