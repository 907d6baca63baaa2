package worker_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

func TestAHundredMegabyteValue(t *testing.T) {
	l := newLoneLab(t, notes)
	const insert = `INSERT INTO notes VALUES (%d, aged(99), repeat('0123456789', 10000000))`
	l.policy("notes")
	for id := range 2 {
		l.src.Exec(fmt.Sprintf(insert, id))
		l.expect("rows=1", l.run("notes", model.KindArchive, model.Request{}))
	}
	l.history("app.notes", "id, '/', octet_length(body)", "0/100000000:archived 1/100000000:archived")
}

func TestAThousandColumns(t *testing.T) {
	columns := make([]string, 998)
	for i := range columns {
		columns[i] = fmt.Sprintf("c%d int DEFAULT %[1]d", i)
	}
	l := newLab(t, `CREATE TABLE wide (id serial PRIMARY KEY, at timestamptz, `+strings.Join(columns, ", ")+`)`)
	roundTrip(l, "wide", `INSERT INTO wide (at) VALUES (aged(99))`, 1)
	l.src.Exec(`ALTER TABLE wide DROP c5; ALTER TABLE wide RENAME c700 TO renamed; INSERT INTO wide (at) VALUES (aged(99))`)
	l.once("rows=1")
}

func TestTwoHundredTables(t *testing.T) {
	l := newLoneLab(t, `DO $$ BEGIN FOR n IN 1..200 LOOP
		EXECUTE format('CREATE TABLE t%s (id int PRIMARY KEY, at timestamptz); INSERT INTO t%1$s VALUES (1, aged(99)), (2, aged(1))', n); END LOOP; END $$`)
	var jobs []model.Execution
	for n := 1; n <= 200; n++ {
		l.policy(fmt.Sprint("t", n))
		jobs = append(jobs, model.Execution{Table: fmt.Sprint("t", n), Kind: model.KindArchive})
	}
	done, err := l.worker(1).Once(t.Context(), jobs)
	l.must(err)
	l.expect("rows=200", done...)
	l.history("app.t200", "id", "1:archived 2:live")
}

func TestFiveHundredPartitions(t *testing.T) {
	l := newLoneLab(t, `CREATE TABLE days (id int, at date, PRIMARY KEY (id, at)) PARTITION BY RANGE (at);
		DO $$ BEGIN FOR n IN 1..500 LOOP
			EXECUTE format('CREATE TABLE days_%s PARTITION OF days FOR VALUES FROM (%L) TO (%L)', n, current_date - n, current_date - n + 1); END LOOP; END $$;
		INSERT INTO days SELECT n, current_date - n FROM generate_series(1, 500) AS n WHERE n NOT BETWEEN 29 AND 32`)
	l.policy("days")
	l.once("rows=468")
	l.src.Exec(`UPDATE days SET at = at - 100`)
	l.once("rows=28")
}
