package worker_test

import (
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

// readings has a row for each of 100 days, in partitions of which two are wholly due and one partly.
const readings = `
	CREATE TABLE readings (id int, at timestamptz, v text, PRIMARY KEY (id, at)) PARTITION BY RANGE (at);
	CREATE TABLE readings_a PARTITION OF readings FOR VALUES FROM (MINVALUE) TO (aged(80));
	CREATE TABLE readings_b PARTITION OF readings FOR VALUES FROM (aged(80)) TO (aged(50));
	CREATE TABLE readings_c PARTITION OF readings FOR VALUES FROM (aged(50)) TO (aged(10));
	CREATE TABLE readings_d PARTITION OF readings FOR VALUES FROM (aged(10)) TO (MAXVALUE);
	INSERT INTO readings SELECT n, aged(n - 0.5), 'v' FROM generate_series(1, 100) AS n;`

const partitionsLeft = `SELECT string_agg(right(relname, 1), '' ORDER BY relname) FROM pg_class WHERE relname ~ '^readings_.$'`

func dropping(p *model.Policy) { p.DropPartitions = true }

func TestWhollyDuePartitionsAreDropped(t *testing.T) {
	l := newLab(t, readings)
	l.policy("readings", paused)
	l.once("rows=0 held.*")
	l.arc.Exec(`UPDATE ` + l.arc.Value(`SELECT live_table FROM pgstow.tables`) + ` SET v = 'wrong' WHERE id = 60`)
	l.policy("readings", dropping)
	l.once("rows=70 repaired=1")
	l.src.Expect(partitionsLeft, "cd")
	l.expect("rows=30", l.run("readings", model.KindVerify, model.Request{}))
	if strings.Contains(l.log(), "reconciling") {
		t.Fatal("dropping a partition caused a reconcile")
	}
}

func TestDroppingFallsBackToRows(t *testing.T) {
	l := newLab(t, readings)
	l.policy("readings", dropping, func(p *model.Policy) { p.Where = "id > 60" })
	l.matches(l.findings(model.Warning), "one by one, because the policy has a where")
	l.matches(strings.Join(l.once("rows=40")[0].Notes, ""), "because the policy has a where")
	l.src.Expect(partitionsLeft, "abcd")
}

func TestADetachThatIsInterruptedResumes(t *testing.T) {
	l := newLoneLab(t, readings)
	l.policy("readings", dropping)
	stop := l.start()
	l.arc.Await(`SELECT state FROM pgstow.mirrors`, "mirroring")
	reader := l.open(`SELECT count(*) FROM readings`)
	l.enqueue(model.Execution{Table: "readings", Kind: model.KindArchive})
	l.src.Await(`SELECT count(*) FROM pg_inherits WHERE inhdetachpending`, "1")
	l.src.Exec(`INSERT INTO readings VALUES (0, now(), 'the application is not blocked')`)
	stop()
	reader.commit()
	l.expect("rows=70", l.run("readings", model.KindArchive, model.Request{}))
	l.src.Expect(partitionsLeft, "cd")
	l.arc.Expect(`SELECT count(*), count(*) FILTER (WHERE _stow_state = 'archived') FROM app.readings`, "101|70")
}
