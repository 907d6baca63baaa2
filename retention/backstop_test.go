package retention

import (
	"strconv"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/test/pgtest"
)

func TestTheBackstopJudgesWhatATransactionDid(t *testing.T) {
	t.Parallel()
	source := pgtest.Source(t)
	source.Exec(`
		CREATE TABLE events (id int PRIMARY KEY) PARTITION BY RANGE (id);
		CREATE TABLE low PARTITION OF events FOR VALUES FROM (0) TO (2);
		CREATE TABLE high PARTITION OF events DEFAULT;
		CREATE TABLE side (id int PRIMARY KEY, n int);
		INSERT INTO events VALUES (1), (2), (3); INSERT INTO side VALUES (1, 0)`)
	oid, err := strconv.ParseUint(source.Value(`SELECT 'events'::regclass::oid`), 10, 32)
	pgtest.Must(t, err)
	verified := map[uint32]counted{uint32(oid): {name: "events", changes: changes{deleted: 2}}}

	const planned = "DELETE FROM events WHERE id < 3; "
	cases := []struct {
		name, work string
		triggers   bool
		fault      string
	}{
		{"the verified rows, from two partitions", planned, false, ""},
		{"a row more", "DELETE FROM events", false, "deleted 3 rows of events where 2 were verified"},
		{"no row", "SELECT", false, "deleted 0 rows of events where 2 were verified"},
		{"a row of another table", planned + "DELETE FROM side", true, "deleted 1 rows of side where 0 were verified"},
		{"an update", planned + "UPDATE side SET n = 1", false, "updated 1 rows of side"},
		{"an insert", planned + "INSERT INTO side VALUES (2, 0)", false, "inserted 1 rows into side, which needs allow_delete_triggers"},
		{"what an allowed trigger may do", planned + "INSERT INTO side VALUES (2, 0); UPDATE side SET n = 1", true, ""},
		{"a truncation", planned + "TRUNCATE side", true, "pg_class"},
	}
	// One session serves every case, so each begins with the counts that the last one left behind.
	conn := source.Connect().PgConn()
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			pgtest.Must(t, conn.Exec(t.Context(), "BEGIN").Close())
			defer func() { pgtest.Must(t, conn.Exec(t.Context(), "ROLLBACK").Close()) }()
			before, err := readCounters(t.Context(), conn)
			pgtest.Must(t, err)
			pgtest.Must(t, conn.Exec(t.Context(), c.work).Close())
			err = before.check(t.Context(), conn, verified, c.triggers)
			if (err == nil) != (c.fault == "") || err != nil && !strings.Contains(err.Error(), c.fault) {
				t.Errorf("the backstop says %v, want %q", err, c.fault)
			}
		})
	}
}
