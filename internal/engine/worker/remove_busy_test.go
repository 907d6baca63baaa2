package worker_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/test/pgtest"
)

func (l *lab) dryRunAll() []model.Execution {
	l.t.Helper()
	done, err := worker.DryRun(l.t.Context(), l.spec(), worker.Jobs(l.spec()))
	l.must(err)
	return done
}

func TestASmallTableDoesNotWaitForLargeOnes(t *testing.T) {
	l := newLab(t, twoDue)
	const large = 4 // More than may delete at a time.
	for i := range large {
		l.src.Exec(fmt.Sprintf(`CREATE TABLE large%d (LIKE notes INCLUDING ALL); INSERT INTO large%[1]d SELECT n, aged(99) FROM generate_series(1, 5000) AS n`, i))
		l.policy(fmt.Sprint("large", i), func(p *model.Policy) { p.MaxRowsPerSecond = 8 })
	}
	l.policy("notes")
	l.start()
	for i := range large {
		l.enqueue(model.Execution{Table: fmt.Sprint("large", i), Kind: model.KindArchive})
	}
	l.arc.Await(`SELECT count(*) FROM pgstow.executions WHERE rows > 0`, fmt.Sprint(large))
	l.remove("notes", "rows=2")
	l.arc.Expect(`SELECT count(*) FROM pgstow.executions WHERE status = 'running' AND (detail ->> 'total')::int = 5000`, fmt.Sprint(large))
}

func TestARemovalThatFallsBehindSaysWhy(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes SELECT n, aged(30) + (n - 5000) * interval '20 ms' FROM generate_series(1, 20000) AS n`)
	l.policy("notes", func(p *model.Policy) { p.MaxRowsPerSecond = 8 })
	l.start()
	l.enqueue(model.Execution{Table: "notes", Kind: model.KindArchive})
	l.awaitAlert(model.AlertFallingBehind, "notes", "limited by max_rows_per_second")
	pgtest.Eventually(t, "the status to say so", func() bool {
		table := worker.Status(t.Context(), l.spec()).Tables[0]
		return table.FallingBehind && table.LimitedBy == "max_rows_per_second"
	})
}

func TestAnotherSubscriberCanKeepRemovedRows(t *testing.T) {
	t.Parallel()
	server := pgtest.SourceServer(t, nil)
	l := labOn(t, server.Database(t), pgtest.Archive(t), twoDue+`CREATE PUBLICATION theirs FOR TABLE notes`)
	l.src.Exec(`SELECT pg_create_logical_replication_slot('theirs', 'pgoutput')`)
	l.policy("notes")
	l.once("rows=2")
	l.src.Expect(`SELECT count(*) FROM pg_replication_origin`, "0")
	l.arc.Expect(`SELECT applied_at > now() - interval '1 hour' FROM pgstow.sources`, "t")
	l.expect("rows=1", l.restore("notes", model.Restore{Where: "id = 1"}))
	l.src.Exec(`INSERT INTO notes VALUES (3); DELETE FROM notes WHERE id = 3`)

	// These are the messages that a subscription would get. Only PostgreSQL 16 and later can leave out those with an origin.
	messages := func(options string) string {
		return `SELECT string_agg(kind, '') FROM (SELECT chr(get_byte(data, 0)) AS kind FROM pg_logical_slot_peek_binary_changes(
			'theirs', NULL, NULL, 'proto_version', '1', 'publication_names', 'theirs'` + options + `)) AS m WHERE kind IN ('O', 'I', 'D')`
	}
	if server.Version() >= 16 {
		l.src.Expect(messages(", 'origin', 'none'"), "ID")
	}
	l.matches(l.src.Value(messages("")), "^ODDOIID$")
}

func TestAPartitionThatCannotBeDroppedStaysAttached(t *testing.T) {
	for name, c := range map[string]struct{ obstacle, note, left string }{
		"a view":            {`CREATE VIEW recent AS TABLE readings_b`, "view recent depends on readings_b", "bcd"},
		"a use of its type": {`CREATE TABLE copies (whole readings_a)`, "copies depends on readings_a", "acd"},
		"an event trigger": {`
			CREATE FUNCTION refuse() RETURNS event_trigger LANGUAGE plpgsql AS $$BEGIN RAISE 'no drops'; END$$;
			CREATE EVENT TRIGGER refuse ON ddl_command_start WHEN TAG IN ('DROP TABLE') EXECUTE FUNCTION refuse()`, "readings_a .* no drops", "abcd"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t, readings+c.obstacle)
			l.policy("readings", dropping)
			l.matches(strings.Join(l.once("rows=70")[0].Notes, ""), c.note)
			l.src.Expect(partitionsLeft+" AND relispartition", c.left)
			l.arc.Expect(`SELECT count(*), count(DISTINCT id) FROM app.readings`, "100|100")
		})
	}
}

func TestAPartitionDropLetsTheApplicationDelete(t *testing.T) {
	for _, action := range []string{"NO ACTION", "CASCADE"} {
		t.Run(action, func(t *testing.T) {
			l := newLoneLab(t, readings+`
				CREATE TABLE sensors (id text PRIMARY KEY); INSERT INTO sensors VALUES ('v'), ('unused');
				ALTER TABLE readings ADD FOREIGN KEY (v) REFERENCES sensors ON DELETE `+action)
			l.policy("readings", dropping)
			l.start()
			l.arc.Await(`SELECT state FROM pgstow.mirrors`, "mirroring")
			slowArchive := l.openOn(l.arc, `LOCK app.readings IN SHARE MODE`)
			wait := l.enqueue(model.Execution{Table: "readings", Kind: model.KindArchive})
			l.arc.Await(`SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation'`, "t")
			l.src.Exec(`SET lock_timeout = '20s'; DELETE FROM sensors WHERE id = 'unused'`)
			slowArchive.commit()
			l.expect("rows=70", wait())
			l.src.Expect(partitionsLeft, "cd")
		})
	}
}
