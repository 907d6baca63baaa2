package pg_test

import (
	"context"
	"errors"
	"testing"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestWorkYieldsToAWaitingSession(t *testing.T) {
	t.Parallel()
	db := pgtest.Source(t)
	db.Exec("CREATE TABLE t (id int)")
	conn, watcher, ended := db.Connect(), db.Connect(), make(chan error, 1)
	go func() {
		ended <- pg.Yield(t.Context(), watcher, conn.PgConn().PID(), func(ctx context.Context) error {
			_, err := conn.Exec(ctx, "SELECT pg_sleep(600) FROM (SELECT count(*) FROM t) AS locked")
			return err
		})
	}()
	db.Await("SELECT count(*) FROM pg_locks WHERE relation = 't'::regclass", "1")
	db.Exec("ALTER TABLE t ADD note text")
	if err := <-ended; !errors.Is(err, pg.ErrYielded) {
		t.Errorf("got %v", err)
	}
}

func TestALockOutlastsAutovacuum(t *testing.T) {
	t.Parallel()
	db := pgtest.SourceServer(t, pgtest.Settings{"autovacuum_naptime": "1s"}).Database(t)
	db.Exec(`CREATE TABLE t (id int) WITH (fillfactor = 10, autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1);
		INSERT INTO t SELECT generate_series(1, 30000); DELETE FROM t`)
	db.Await("SELECT count(*) FROM pg_locks WHERE relation = 't'::regclass AND mode = 'ShareUpdateExclusiveLock'", "1")
	conn, err := pg.Connect(t.Context(), db.URL, pg.Settings{"lock_timeout": "100ms"})
	pgtest.Must(t, err)
	defer pg.Close(conn)
	alter := func(ctx context.Context) error {
		_, err := conn.Exec(ctx, "ALTER TABLE t SET (fillfactor = 20)")
		return err
	}
	if err := alter(t.Context()); !pg.Contended(err) {
		t.Fatalf("a short wait should lose to autovacuum, and got %v", err)
	}
	pgtest.Must(t, pg.Outlast(t.Context(), db.Connect(), conn, alter))
	var timeout string
	pgtest.Must(t, conn.QueryRow(t.Context(), "SHOW lock_timeout").Scan(&timeout))
	if timeout != "100ms" {
		t.Errorf("lock_timeout was left at %s", timeout)
	}
}
