package reclaim_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/reclaim"
	"github.com/pgstow/pgstow/test/pgtest"
)

type unpaced struct{}

func (unpaced) BatchRows() int                                   { return 5000 }
func (unpaced) Admit(context.Context, int) error                 { return nil }
func (unpaced) Rest(context.Context, uint64, int, time.Duration) {}

func open(t *testing.T, db *pgtest.DB, url string) (o reclaim.Options, table uint32) {
	t.Helper()
	pool, err := pg.Pool(url, 2, pg.Settings{"lock_timeout": "400ms"})
	pgtest.Must(t, err)
	t.Cleanup(pool.Close)
	return reclaim.Options{
		Pool: pool, Pace: unpaced{}, Moved: func(int64) {}, Note: t.Logf,
		Around: func(_ context.Context, move func() error) error { return move() },
	}, uint32(number(t, db, "'t'::regclass::oid"))
}

func number(t *testing.T, db *pgtest.DB, expression string) int64 {
	t.Helper()
	n, err := strconv.ParseInt(db.Value("SELECT "+expression), 10, 64)
	pgtest.Must(t, err)
	return n
}

const (
	size   = "pg_total_relation_size('t')"
	events = `CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, kind int, body text, twice int GENERATED ALWAYS AS (kind * 2) STORED)
		WITH (autovacuum_enabled = off); CREATE INDEX ON t (kind); INSERT INTO t (kind, body) SELECT g % 7, md5(g::text) FROM generate_series(1, 30000) g;`
	stamp = `CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.body = now(); RETURN NEW; END';
		CREATE TRIGGER stamp BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION stamp();`
)

// The cases run one after another, because a transaction anywhere on the server can keep old rows alive.
func TestSpaceComesBackAndNoValueChanges(t *testing.T) {
	for name, schema := range map[string]string{
		"the oldest rows left":  events + `DELETE FROM t WHERE id <= 24000`,
		"rows left everywhere":  events + `DELETE FROM t WHERE id % 5 <> 0`,
		"a trigger is silenced": events + stamp + `DELETE FROM t WHERE id <= 24000`,
		"large values": `CREATE TABLE t (id int PRIMARY KEY, doc jsonb, body text, data bytea) WITH (autovacuum_enabled = off);
			ALTER TABLE t ALTER doc SET STORAGE EXTERNAL, ALTER body SET STORAGE EXTERNAL;
			INSERT INTO t SELECT g, jsonb_build_object('n', 1.50, 'v', repeat('x', 5000)), repeat(g::text, 2500) FROM generate_series(1, 500) g;
			DELETE FROM t WHERE id <= 400`,
	} {
		t.Run(name, func(t *testing.T) {
			db := pgtest.Source(t)
			db.Exec(schema)
			const content = `SELECT md5(string_agg(t::text, '' ORDER BY id)) FROM t`
			before, want := number(t, db, size), db.Value(content)
			o, table := open(t, db, db.URL)
			estimate, err := reclaim.Estimate(t.Context(), o.Pool, table, reclaim.SamplePages)
			pgtest.Must(t, err)
			pgtest.Must(t, reclaim.Check(t.Context(), o.Pool, []uint32{table}))
			gained, err := reclaim.Run(t.Context(), o, table)
			pgtest.Must(t, err)
			after := number(t, db, size)
			db.Expect(content, want)
			db.Exec("VACUUM FULL t")
			if least := number(t, db, size); after > least*5/4 || gained != before-after || estimate.Free() < gained*8/10 || estimate.Free() > gained*12/10 {
				t.Errorf("from %d bytes to %d, where VACUUM FULL leaves %d; reported %d, estimated %d", before, after, least, gained, estimate.Free())
			}
		})
	}
}

func TestATriggerThatWouldFireIsRefused(t *testing.T) {
	db := pgtest.Source(t)
	db.Exec(`CREATE TABLE t (id int, body text);` + stamp + fmt.Sprintf(`CREATE ROLE %[1]s LOGIN; ALTER TABLE t OWNER TO %[1]s`, db.Name))
	refused := func(url, words string) {
		t.Helper()
		o, table := open(t, db, url)
		err := reclaim.Check(t.Context(), o.Pool, []uint32{table})
		if _, ok := errors.AsType[*catalog.Problem](err); !ok || !strings.Contains(err.Error(), "stamp") || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v", err)
		}
	}
	refused(db.URLAs(db.Name), "GRANT SET ON PARAMETER session_replication_role")
	db.Exec(`ALTER TABLE t ENABLE ALWAYS TRIGGER stamp`)
	refused(db.URL, "pg_repack")
}

func TestAGeneratedValueThatWouldChangeIsRolledBack(t *testing.T) {
	db := pgtest.Source(t)
	db.Exec(`CREATE FUNCTION zone(int) RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$BEGIN RETURN current_setting('timezone'); END$$;
		SET timezone = 'Asia/Tokyo'; CREATE TABLE t (id int, zone text GENERATED ALWAYS AS (zone(id)) STORED);
		INSERT INTO t SELECT generate_series(1, 10000); DELETE FROM t WHERE id < 9000`)
	o, table := open(t, db, db.URL)
	if _, err := reclaim.Run(t.Context(), o, table); err == nil || !strings.Contains(err.Error(), "would change") {
		t.Errorf("got %v", err)
	}
	db.Expect(`SELECT DISTINCT zone FROM t`, "Asia/Tokyo")
}

func TestACancelledRunLeavesNoInvalidIndexAndTheNextGoesOn(t *testing.T) {
	db := pgtest.Source(t)
	db.Exec(events + `CREATE FUNCTION slow(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
		BEGIN IF current_query() LIKE 'REINDEX%' THEN PERFORM pg_advisory_xact_lock_shared(1); END IF; RETURN $1; END$$;
		CREATE INDEX ON t (slow(id)); DELETE FROM t WHERE id <= 27000`)
	before, blocker := number(t, db, size), db.Connect()
	_, err := blocker.Exec(t.Context(), `SELECT pg_advisory_lock(1)`)
	pgtest.Must(t, err)
	o, table := open(t, db, db.URL)
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() {
		_, err := reclaim.Run(ctx, o, table)
		ended <- err
	}()
	const building = `SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted`
	db.Await(building, "1")
	db.Exec(`SET lock_timeout = '30s'; LOCK t`) // It gives way to a migration, and starts again.
	db.Await(building, "1")
	if cancel(); !errors.Is(<-ended, context.Canceled) {
		t.Error("the run was not cancelled")
	}
	db.Expect(`SELECT count(*) FROM pg_index WHERE NOT indisvalid`, "0")
	pg.Close(blocker)
	o.Resumed = true
	_, err = reclaim.Run(t.Context(), o, table)
	pgtest.Must(t, err)
	if after := number(t, db, size); after > before/5 {
		t.Errorf("%d of %d bytes are left", after, before)
	}
}
