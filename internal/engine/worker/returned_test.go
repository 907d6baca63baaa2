package worker_test

import (
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestRowsThatADumpBringsBackAppearOnce(t *testing.T) {
	const dump = `DROP TABLE IF EXISTS keyed, keyless;
		CREATE TABLE keyed (id int PRIMARY KEY, at timestamptz); INSERT INTO keyed VALUES (1, '2020-01-01'), (2, 'infinity');
		CREATE TABLE keyless AS TABLE keyed; INSERT INTO keyless VALUES (1, '2020-01-01'); ALTER TABLE keyless REPLICA IDENTITY FULL`
	l := newLab(t, dump)
	l.policy("keyed")
	l.policy("keyless")
	for range 2 {
		l.expect("rows=3", l.run("keyed", model.KindArchive, model.Request{}), l.run("keyless", model.KindArchive, model.Request{}))
		l.history("app.keyed", "id", "1:archived 2:live")
		l.history("app.keyless", "id", "1:archived 1:archived 2:live")
		l.src.Exec(dump)
	}
}

func TestTieredRowsThatADumpBringsBackAppearOnce(t *testing.T) {
	const dump = `DROP TABLE IF EXISTS keyed, keyless;
		CREATE TABLE keyed (id int PRIMARY KEY, at timestamptz, note text); INSERT INTO keyed VALUES (1, '2020-01-01', 'same'), (2, '2020-01-01', 'same');
		CREATE TABLE keyless AS TABLE keyed; INSERT INTO keyless VALUES (1, '2020-01-01', 'same'); ALTER TABLE keyless REPLICA IDENTITY FULL;`
	c := newCourt(t, "CREATE SCHEMA seen;"+dump)
	c.policy("keyed", tierAtOnce)
	c.policy("keyless", tierAtOnce)
	c.archive(`rows=5`, true)
	c.src.Exec(dump + `UPDATE keyed SET note = 'other' WHERE id = 2`)
	c.archive(`rows=5`, true)

	// The row that came back with other values is a second version.
	c.arc.Expect(`SELECT sum(f.rows) FROM pgstow.tier_files f JOIN pgstow.mirrors m ON m.id = f.table_id WHERE table_name = 'keyed'`, "3")
	c.left("keyless", "id", "1 1 2")
	c.arc.Expect(`SELECT count(*) FROM pgstow.returned`, "0")
}

func TestRowsThatMoveBetweenPartitionsAppearOnce(t *testing.T) {
	for name, key := range map[string]string{"keyed": "PRIMARY KEY", "keyless": ""} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t, `CREATE TABLE t (id int `+key+`) PARTITION BY RANGE (id); CREATE TABLE rest PARTITION OF t DEFAULT;
				ALTER TABLE t REPLICA IDENTITY FULL; ALTER TABLE rest REPLICA IDENTITY FULL; INSERT INTO t VALUES (1), (11), (21), (31)`)
			l.mirrorOnly("t")
			l.once("rows=0")
			step := func(sql, want string) {
				t.Helper()
				l.src.Exec(sql)
				l.expect("rows=0", l.run("t", model.KindArchive, model.Request{}))
				l.history("app.t", "id", want)
			}
			const all = "11:live 1:live 21:live 31:live"
			step(`CREATE TABLE p0 (LIKE t INCLUDING ALL); ALTER TABLE p0 REPLICA IDENTITY FULL;
				WITH moved AS (DELETE FROM rest WHERE id < 10 RETURNING *) INSERT INTO p0 TABLE moved;
				ALTER TABLE t ATTACH PARTITION p0 FOR VALUES FROM (0) TO (10)`, all)
			step(`CREATE TEMP TABLE moving AS SELECT * FROM rest WHERE id < 20; DELETE FROM rest WHERE id < 20;
				CREATE TABLE p1 PARTITION OF t FOR VALUES FROM (10) TO (20); ALTER TABLE p1 REPLICA IDENTITY FULL; INSERT INTO t TABLE moving`, all)
			step(`ALTER TABLE t DETACH PARTITION p0`, "11:live 1:deleted 21:live 31:live")
			step(`ALTER TABLE t ATTACH PARTITION p0 FOR VALUES FROM (0) TO (10)`, all)
			if key != "" {
				step(`ALTER TABLE t DETACH PARTITION rest; CREATE TABLE p2 PARTITION OF t FOR VALUES FROM (20) TO (30);
					WITH moved AS (DELETE FROM rest WHERE id < 30 RETURNING *) INSERT INTO t TABLE moved; ALTER TABLE t ATTACH PARTITION rest DEFAULT`, all)
			}
		})
	}
}

func TestASourcePutBackFromADiskSnapshot(t *testing.T) {
	l := newLoneLab(t, twoDue+`CREATE TABLE filler (n int)`)
	l.policy("notes", paused)
	l.once("rows=0 held.*")
	snapshot := l.src.Server.Snapshot(t)
	// An ordinary crash also leaves the slot behind the checkpoint.
	l.policy("notes")
	l.once("rows=2")
	l.src.Server.Crash(t)
	l.src.Server.Start(t)
	l.once("rows=0")

	reached := l.src.Value(`SELECT pg_current_wal_lsn()`)
	l.src = l.src.On(snapshot)
	l.src.Exec(`INSERT INTO notes VALUES (3, now(), 'new')`)
	pgtest.Eventually(t, "the WAL passes the checkpoint", func() bool {
		l.src.Exec(`INSERT INTO filler SELECT generate_series(1, 5000)`)
		return l.src.Value(`SELECT pg_current_wal_lsn() > $1::pg_lsn + 100000`, reached) == "t"
	})
	l.remove("notes", "rows=0 held: the source was restored to an earlier time.*")
	l.history("app.notes", "body", "a:live b:live new:live")
	l.must(worker.Accept(t.Context(), l.spec()))
	l.once("rows=2")
}
