package mirror_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/mirror"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/retention"
	"github.com/pgstow/pgstow/test/pgtest"
)

const twoRows = `CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'a'), (2, 'b');`

// Each case is a table of its own, changed while no session runs.
func TestWhatHappensBetweenSessionsIsFollowed(t *testing.T) {
	cases := []struct{ name, change, expression, want, state string }{
		{"writes", `UPDATE $t SET v = 'x' WHERE id = 1; DELETE FROM $t WHERE id = 2`, "id, v", "1x:live 2b:deleted", "mirroring"},
		{"writes between migrations", `ALTER TABLE $t ADD n int; INSERT INTO $t VALUES (3, 'c', 7); DELETE FROM $t WHERE id = 3;
			ALTER TABLE $t ALTER n TYPE bigint; ALTER TABLE $t RENAME v TO w; UPDATE $t SET n = 8 WHERE id = 1`, "id, w, n", "1a8:live 2b:live 3c7:deleted", "mirroring"},
		{"a rewrite", `ALTER TABLE $t ALTER v TYPE text USING upper(v)`, "v", "A:live B:live", "mirroring"},
		{"a generated column", `ALTER TABLE $t ADD twice text GENERATED ALWAYS AS (v || v) STORED; INSERT INTO $t VALUES (3, 'c')`, "twice", "aa:live bb:live cc:live", "mirroring"},
		{"an enum key", `CREATE TYPE $t_e AS ENUM ('a', 'b'); ALTER TABLE $t DROP id, ALTER v TYPE $t_e USING v::$t_e, ADD PRIMARY KEY (v)`, "v", "a:live b:live", "mirroring"},
		{"a lost identity", `ALTER TABLE $t REPLICA IDENTITY NOTHING`, "id", "1:live 2:live", "broken"},
		{"a drop", `DELETE FROM $t WHERE id = 1; DROP TABLE $t`, "id", "1:deleted 2:deleted", "dropped"},
		{"a type that the old values do not fit", `ALTER TABLE $t ALTER v TYPE int USING ascii(v)`, "v__old1, v", "a97:live b98:live", "mirroring"},
		{"a truncate", `TRUNCATE $t; INSERT INTO $t VALUES (1, 'c')`, "v", "a:deleted b:deleted c:live", "mirroring"},
	}
	var tables []string
	schema := ""
	for i := range cases {
		tables = append(tables, fmt.Sprint("t", i))
		schema += strings.ReplaceAll(twoRows, " t ", " "+tables[i]+" ")
	}
	p := newPair(t, schema, tables...)
	p.catchUp()
	for i, c := range cases {
		p.src.Exec(strings.ReplaceAll(c.change, "$t", tables[i]))
	}
	p.catchUp()
	for i, c := range cases {
		t.Log(c.name)
		p.expect(tables[i], c.expression, c.want)
		p.arc.Expect(`SELECT state FROM pgstow.mirrors WHERE table_name = '`+tables[i]+`'`, c.state)
	}
	if _, raised := p.alerts.Load(model.AlertTableBroken + " t5"); !raised {
		t.Error("no alert names the table that lost its identity")
	}

	p.src.Exec(`ALTER TYPE t4_e RENAME VALUE 'a' TO 'c'`)
	p.src.Exec(`DELETE FROM t4 WHERE v = 'c'; INSERT INTO t3 VALUES (4, 'd')`)
	p.policies.Store(new((*p.policies.Load())[1:]))
	p.catchUp()
	p.expect("t4", "v", "b:live c:deleted")
	p.expect("t3", "twice", "aa:live bb:live cc:live dd:live")
	p.arc.Expect(`SELECT state FROM pgstow.mirrors WHERE table_name = 't0'`, "detached")
}

func TestAKeylessCopyIsExactUnderWrites(t *testing.T) {
	p := newPair(t, `CREATE TABLE t (n int); ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t SELECT g % 10 FROM generate_series(1, 5000) g`, "t")
	conn, copied := p.src.Connect(), make(chan struct{})
	var writing sync.WaitGroup
	writing.Go(func() {
		for {
			select {
			case <-copied:
				return
			default:
				if _, err := conn.Exec(t.Context(), `INSERT INTO t SELECT 3 FROM pg_sleep(0.002)`); err != nil {
					t.Error(err)
					return
				}
			}
		}
	})
	p.catchUp()
	close(copied)
	writing.Wait()
	p.catchUp()
	const counts = `SELECT n, count(*) FROM %s GROUP BY 1 ORDER BY 1`
	p.arc.Expect(fmt.Sprintf(counts, "app.t"), p.src.Value(fmt.Sprintf(counts, "t")))
}

func TestAGapIsReconciled(t *testing.T) {
	p := newPair(t, `CREATE EXTENSION citext; CREATE TABLE t (id citext PRIMARY KEY) PARTITION BY HASH (id);
		CREATE TABLE t_0 PARTITION OF t FOR VALUES WITH (MODULUS 1, REMAINDER 0); INSERT INTO t VALUES ('ann'), ('bob')`, "t")
	p.catchUp()
	err := p.session(func(ctx context.Context, _ *mirror.Mirror) error {
		p.dropSlot()
		<-ctx.Done()
		return ctx.Err()
	})
	if err == nil {
		t.Error("the session outlived its slot")
	}
	p.src.Exec(`UPDATE t SET id = 'ANN' WHERE id = 'ann'; DELETE FROM t WHERE id = 'bob'`)
	p.catchUp()
	p.expect("t", "id", "ANN:live bob:deleted")
	p.arc.Expect(`SELECT removal_held FROM pgstow.sources`, "")

	p.src.Exec(`ALTER TABLE t DETACH PARTITION t_0`)
	p.catchUp()
	p.src.Exec(`ALTER TABLE t ATTACH PARTITION t_0 FOR VALUES WITH (MODULUS 1, REMAINDER 0)`)
	p.stored.LSN += 1 << 30 // The store knows of more than the archive has.
	p.catchUp()
	p.expect("t", "id", "ANN:live bob:deleted")
	p.arc.Expect(`SELECT removal_held LIKE 'the archive was restored from an older backup%' FROM pgstow.sources`, "t")

	p.src = pgtest.Source(t)
	if problem, _ := errors.AsType[*catalog.Problem](p.session(nil)); problem == nil || problem.Code != "other_source" {
		t.Errorf("another database got %v", problem)
	}
}

func TestASourceThatIsNotAsTheArchiveRemembersHoldsRemoval(t *testing.T) {
	p := newPair(t, twoRows, "t")
	p.catchUp()
	// The archive seems to have passed a change without applying it, as after the source was put back.
	p.src.Exec(`INSERT INTO t VALUES (3, 'c')`)
	p.arc.Exec(`UPDATE pgstow.sources SET lsn = $1`, p.src.Value(`SELECT pg_current_wal_flush_lsn() - '0/0'`))
	p.catchUp()
	p.expect("t", "id", "1:live 2:live 3:live")
	p.arc.Expect(`SELECT removal_held LIKE 'the source was restored to an earlier time%' FROM pgstow.sources`, "t")
}

func TestDamageIsCountedAndRepaired(t *testing.T) {
	p := newPair(t, twoRows+`CREATE TABLE child (id int PRIMARY KEY, t int REFERENCES t)`)
	policy := model.Policy{Table: "t", Children: model.Children{All: true}}
	p.policies.Store(&[]model.Policy{policy})
	pgtest.Must(t, p.session(func(ctx context.Context, m *mirror.Mirror) error {
		lock, err := m.Acquire(ctx, policy)
		pgtest.Must(t, err)
		root := lock.Root()
		p.arc.Exec(`UPDATE ` + root.Live() + ` SET v = 'damaged'`)
		one, err := lock.Repair(ctx, root.Shape.OID, []rowset.ID{"1"})
		pgtest.Must(t, err)
		rest, err := lock.RepairAll(ctx)
		pgtest.Must(t, err)
		held := model.Spec{Policies: []model.Policy{policy, {Table: "child", Paused: true}}}
		if one != 1 || rest != 1 || lock.Obstacle(p.spec()) != "" || !strings.Contains(lock.Obstacle(held), "child") {
			t.Errorf("repaired %d and %d rows; the obstacle is %q", one, rest, lock.Obstacle(held))
		}
		lock.Release()

		pgtest.Must(t, m.WithLiveTable(ctx, root.ID, func() error { return m.Archive.Exec(ctx, `DELETE FROM `+root.Live()+` WHERE id = 2`) }))
		for _, c := range []struct {
			repair    bool
			differing int64
		}{{false, 1}, {true, 1}, {false, 0}} {
			if rows, differing, err := m.Verify(ctx, root.ID, c.repair); rows != 2 || differing != c.differing || err != nil {
				t.Errorf("verify found %d rows, and %d differing, not %d: %v", rows, differing, c.differing, err)
			}
		}
		if roles := m.Roles(p.spec()); len(roles) != 2 || !roles[0].Own || roles[1].Own || roles[1].Parents[0] != "t" {
			t.Errorf("the roles are %+v", roles)
		}
		p.src.Exec(`ALTER TABLE child REPLICA IDENTITY NOTHING`)
		pgtest.Must(t, m.CatchUp(ctx))
		if _, _, err := m.Verify(ctx, m.Roles(p.spec())[1].Table.ID, false); err == nil || !strings.Contains(err.Error(), "replica identity") {
			t.Errorf("verifying a broken table gave %v", err)
		}
		if _, err := m.Acquire(ctx, model.Policy{Table: "absent"}); err == nil {
			t.Error("a table that does not exist was locked")
		}
		return nil
	}))
	p.expect("t", "id, v", "1a:live 2b:live")
}

func TestAShedPartitionCausesNoReconcile(t *testing.T) {
	p := newPair(t, `CREATE TABLE t (id int PRIMARY KEY) PARTITION BY RANGE (id); CREATE TABLE t_0 PARTITION OF t FOR VALUES FROM (0) TO (10);
		CREATE TABLE t_1 PARTITION OF t FOR VALUES FROM (10) TO (20); INSERT INTO t VALUES (1), (11)`, "t")
	pgtest.Must(t, p.session(func(ctx context.Context, m *mirror.Mirror) error {
		lock, err := m.Acquire(ctx, model.Policy{Table: "t"})
		pgtest.Must(t, err)
		p.src.Exec(`DROP TABLE t_0`)
		err = lock.Shed(ctx, lock.Family.Root().Partitions[0].OID, func(*archive.Tx, archive.Table) error { return nil })
		lock.Release()
		return errors.Join(err, m.CatchUp(ctx))
	}))
	p.expect("t", "id", "11:live 1:live") // A reconcile would have found row 1 gone.
}

func TestATableThatTheArchiveRejectsStopsNoOther(t *testing.T) {
	p := newPair(t, twoRows+`CREATE TABLE other (id int PRIMARY KEY)`, "t")
	p.policies.Store(&[]model.Policy{{Table: "t"}, {Table: "other", OnSourceDelete: model.Forget}})
	p.catchUp()
	p.arc.Exec(`ALTER TABLE pgstow_data.live_1 ADD CONSTRAINT picky CHECK (v <> 'bad')`)
	p.src.Exec(`INSERT INTO t VALUES (3, 'bad'); INSERT INTO other VALUES (1), (2); DELETE FROM other WHERE id = 2`)
	if err := p.session(func(ctx context.Context, m *mirror.Mirror) error { return m.CatchUp(ctx) }); err == nil || !strings.Contains(err.Error(), "picky") {
		t.Errorf("got %v", err)
	}
	p.expect("other", "id", "1:live")
	p.arc.Expect(`SELECT state, reason LIKE '%picky%' FROM pgstow.mirrors WHERE table_name = 't'`, "reconciling|t")
	p.arc.Exec(`ALTER TABLE pgstow_data.live_1 DROP CONSTRAINT picky`)
	p.catchUp()
	p.expect("t", "id", "1:live 2:live 3:live")
}

func TestAFirstCopyWaitsForAnOpenWriterAndNamesIt(t *testing.T) {
	t.Parallel()
	p := pairOn(t, pgtest.SourceServer(t, nil).Database(t), twoRows)
	p.catchUp()
	writer := p.src.Connect()
	_, err := writer.Exec(t.Context(), `BEGIN; INSERT INTO t VALUES (3, 'c')`)
	pgtest.Must(t, err)
	p.policies.Store(&[]model.Policy{{Table: "t"}})
	pgtest.Must(t, p.session(func(ctx context.Context, m *mirror.Mirror) error {
		p.arc.Await(fmt.Sprintf(`SELECT reason LIKE '%%open transaction of pid %d %%' FROM pgstow.mirrors`, writer.PgConn().PID()), "t")
		_, err := writer.Exec(ctx, `COMMIT`)
		return errors.Join(err, m.CatchUp(ctx))
	}))
	p.expect("t", "id", "1:live 2:live 3:live")
}

func TestATransactionOfManyBatchesArrivesWhole(t *testing.T) {
	p := newPair(t, twoRows, "t")
	p.catchUp()
	p.src.Exec(`INSERT INTO t SELECT g, repeat('x', 1000000) FROM generate_series(3, 22) g`)
	p.catchUp()
	p.arc.Expect(`SELECT count(*), count(DISTINCT xmin::text) FROM pgstow_data.live_1 WHERE id > 2`, "20|1")
}

func TestARemovalThatTheStreamMissedIsRecovered(t *testing.T) {
	p := newPair(t, twoRows, "t")
	pgtest.Must(t, p.session(func(ctx context.Context, m *mirror.Mirror) error {
		lock, err := m.Acquire(ctx, model.Policy{Table: "t"})
		pgtest.Must(t, err)
		defer lock.Release()
		rows, err := archive.Lookup(ctx, m.Archive.Pool, lock.Root(), []rowset.ID{"1"})
		pgtest.Must(t, err)
		return m.Archive.OpenBatches(ctx, []archive.Batch{{TableID: lock.Root().ID, XID: 1 << 31, Rows: rows}})
	}))
	p.dropSlot()
	p.src.Exec(`UPDATE t SET v = 'reused' WHERE id = 1`)
	p.catchUp()
	p.expect("t", "id, v", "1a:archived 1reused:live 2b:live")
}

func TestASessionTakesNewPoliciesAndEndsWithItsPublication(t *testing.T) {
	p := newPair(t, twoRows+`CREATE TABLE wide (id int PRIMARY KEY, tags text[])`, "t")
	err := p.session(func(ctx context.Context, m *mirror.Mirror) error {
		pgtest.Must(t, m.CatchUp(ctx))
		// A column that cannot travel in binary form restarts the stream.
		p.policies.Store(&[]model.Policy{{Table: "t", AgeColumn: "v", PurgeAfter: "30d"}, {Table: "wide"}})
		p.src.Exec(`INSERT INTO wide VALUES (1, '{a}')`)
		pgtest.Must(t, m.CatchUp(ctx))
		p.src.Exec(`DO $$ BEGIN EXECUTE (SELECT format('ALTER PUBLICATION %I SET (publish = insert)', pubname) FROM pg_publication); END $$`)
		<-ctx.Done()
		return ctx.Err()
	})
	if !errors.Is(err, mirror.ErrStartOver) {
		t.Errorf("got %v", err)
	}
	p.expect("wide", "tags", "{a}:live")
	p.arc.Expect(`SELECT cold_span FROM pgstow.mirrors ORDER BY id`, "day\nmonth")
}

func TestASlotThatBelongsToAnotherArchiveIsLeftAlone(t *testing.T) {
	p := newPair(t, twoRows, "t")
	p.catchUp()
	p.arc = pgtest.Archive(t)
	if problem, _ := errors.AsType[*catalog.Problem](p.session(nil)); problem == nil || problem.Code != "other_archive" {
		t.Errorf("got %v", problem)
	}
}

func TestAnAttachedPartitionIsCopiedAlone(t *testing.T) {
	p := newPair(t, `CREATE TABLE t (id int PRIMARY KEY, v text) PARTITION BY RANGE (id); CREATE TABLE t_0 PARTITION OF t FOR VALUES FROM (0) TO (10);
		INSERT INTO t VALUES (1, 'a'); CREATE TABLE t_1 (LIKE t INCLUDING ALL); INSERT INTO t_1 VALUES (11, 'b')`, "t")
	p.catchUp()
	p.arc.Exec(`UPDATE pgstow_data.live_1 SET v = 'untouched'`)
	p.src.Exec(`ALTER TABLE t ATTACH PARTITION t_1 FOR VALUES FROM (10) TO (20)`)
	p.catchUp()
	p.expect("t", "v", "b:live untouched:live")
}

func TestTextWithNoUTF8FormStopsOnlyItsTable(t *testing.T) {
	t.Parallel()
	p := pairOn(t, pgtest.Source(t, "ENCODING 'SQL_ASCII'"), twoRows+`CREATE TABLE other (LIKE t INCLUDING ALL)`, "t", "other")
	p.catchUp()
	p.src.Exec(`INSERT INTO t VALUES (3, convert_from('\xe9', 'SQL_ASCII')); INSERT INTO other VALUES (1, 'fine')`)
	if err := p.session(func(ctx context.Context, m *mirror.Mirror) error { return m.CatchUp(ctx) }); err == nil || !strings.Contains(err.Error(), "no UTF-8 form") {
		t.Errorf("got %v", err)
	}
	p.expect("other", "v", "fine:live")
}

func TestDeletesAreNotForgottenUnderAHoldOnRows(t *testing.T) {
	p := newPair(t, twoRows)
	p.policies.Store(&[]model.Policy{{Table: "t", OnSourceDelete: model.Forget}})
	p.holds = []model.Hold{{Name: "case", Source: "app", Table: "t", Where: "id = 1"}}
	p.catchUp()
	p.src.Exec(`DELETE FROM t WHERE id = 1`)
	p.catchUp()
	p.expect("t", "id", "1:deleted 2:live")
	p.arc.Expect(`SELECT count(*) FROM pgstow.forgetting`, "1")
}

func TestAnIdleSessionRecordsThatItIsCurrent(t *testing.T) {
	t.Parallel()
	p := pairOn(t, pgtest.SourceServer(t, pgtest.Settings{"autovacuum": "off"}).Database(t), twoRows, "t")
	pgtest.Must(t, p.session(func(ctx context.Context, m *mirror.Mirror) error {
		pgtest.Must(t, m.CatchUp(ctx))
		pgtest.Must(t, m.Archive.RecordStreamError(ctx, "over by now"))
		p.arc.Await(`SELECT stream_error FROM pgstow.sources`, "")
		return nil
	}))
}

func TestAChangeThatComesWhileATableIsComparedEndsTheComparison(t *testing.T) {
	for name, change := range map[string]string{
		"a new column": `ALTER TABLE t ADD n int; INSERT INTO t VALUES ('a', 1) ON CONFLICT (id) DO UPDATE SET n = 1`,
		"a new label":  `ALTER TYPE letter RENAME VALUE 'a' TO 'c'; UPDATE t SET id = id`,
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t, `CREATE TYPE letter AS ENUM ('a'); CREATE TABLE t (id letter PRIMARY KEY); INSERT INTO t VALUES ('a')`, "t")
			pgtest.Must(t, p.session(func(ctx context.Context, m *mirror.Mirror) error {
				lock, err := m.Acquire(ctx, model.Policy{Table: "t"})
				pgtest.Must(t, err)
				p.src.Exec(change)
				_, repairErr := lock.RepairAll(ctx)
				shedErr := lock.Shed(ctx, 0, func(*archive.Tx, archive.Table) error { return nil })
				if lock.Release(); !errors.Is(repairErr, retention.ErrChanged) || !errors.Is(shedErr, retention.ErrChanged) {
					t.Errorf("got %v and %v", repairErr, shedErr)
				}
				return m.CatchUp(ctx)
			}))
			p.arc.Expect(`SELECT id, _stow_state FROM app.t`, p.src.Value(`SELECT id, 'live' FROM t`))
		})
	}
}

func TestATableThatTheArchiveCannotMakeStopsNoOther(t *testing.T) {
	p := newPair(t, twoRows+`CREATE TABLE other (id int PRIMARY KEY)`, "other", "t")
	p.arc.Exec(`CREATE SCHEMA app; CREATE TABLE app.other ()`)
	pgtest.Must(t, p.session(func(ctx context.Context, m *mirror.Mirror) error {
		pgtest.Must(t, m.CatchUp(ctx))
		p.expect("t", "id", "1:live 2:live")
		if _, err := m.Acquire(ctx, model.Policy{Table: "other"}); err == nil || !strings.Contains(err.Error(), "is not a view") {
			t.Errorf("got %v", err)
		}
		p.arc.Exec(`DROP TABLE app.other`)
		return m.CatchUp(ctx)
	}))
	p.arc.Expect(`SELECT count(*) FROM pgstow.mirrors WHERE state = 'mirroring'`, "2")
}
