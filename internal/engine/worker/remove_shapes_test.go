package worker_test

import (
	"fmt"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

// Each table has 60 due rows and 10 young ones, of every type that the stream sends in binary form and digests by its bytes.
func TestEveryShapeLeavesInOverlappingBatches(t *testing.T) {
	l := newLab(t, `
		CREATE TABLE rows AS SELECT n AS id, md5(n::text)::uuid AS u, aged(CASE WHEN n <= 60 THEN 99 ELSE 1 END) AS at, n % 2 = 0 AS b, '\x00ff'::bytea AS bytes,
		       n::int2 AS i2, n::oid AS o, n / 7.0 AS num, 'é'::varchar(5) AS v, 'a'::char(3) AS c, '{"a":  1}'::json AS j, '{"b": 1.50}'::jsonb AS jb,
		       current_date AS d, localtime(0) AS t, current_time(0) AS tz, localtimestamp AS ts, '::1'::inet AS ip, '10.0.0.0/8'::cidr AS net,
		       '08:00:2b:01:02:03'::macaddr AS mac, CASE n % 3 WHEN 0 THEN NULL WHEN 1 THEN '' ELSE repeat(md5(n::text), 400) END AS body
		FROM generate_series(1, 70) AS n`)
	shapes := []string{"ADD PRIMARY KEY (u)", "ADD PRIMARY KEY (b, id)", "ADD PRIMARY KEY (num)", "REPLICA IDENTITY FULL", "DROP id, DROP u, DROP i2, DROP o, DROP num, DROP body, REPLICA IDENTITY FULL"}
	for i, shape := range shapes {
		l.src.Exec(fmt.Sprintf(`CREATE TABLE t%d AS TABLE rows; ALTER TABLE t%[1]d %s`, i, shape))
		l.policy(fmt.Sprint("t", i), func(p *model.Policy) { p.BatchRows = 7 })
	}
	l.once("rows=300")
	l.arc.Expect(`SELECT count(*) FROM pgstow.batches`, "0")
}

func TestAChildOfTwoDueRowsLeavesOnce(t *testing.T) {
	l := newLab(t, notes+`
		INSERT INTO notes SELECT n, aged(200 - n) FROM generate_series(1, 40) AS n;
		CREATE TABLE keyed (id serial PRIMARY KEY, a int REFERENCES notes, b bigint REFERENCES notes);
		CREATE TABLE keyless (a int REFERENCES notes, b smallint REFERENCES notes);
		ALTER TABLE keyless REPLICA IDENTITY FULL;
		INSERT INTO keyed (a, b) SELECT n, n + 1 FROM generate_series(1, 39) AS n;
		INSERT INTO keyless SELECT a, b FROM keyed, generate_series(1, 2)`)
	l.policy("notes", allChildren, func(p *model.Policy) { p.BatchRows = 3 })
	if e := l.once("rows=40")[0]; e.Children["keyed"] != 39 || e.Children["keyless"] != 78 {
		t.Errorf("children counted as %v", e.Children)
	}
	l.arc.Expect(`SELECT (SELECT count(*) FROM app.keyed), count(*) FROM app.keyless`, "39|78")
}
