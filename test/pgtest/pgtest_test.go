package pgtest_test

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/pgstow/pgstow/test/pgtest"
)

func TestValuesPrintAsInPsql(t *testing.T) {
	t.Parallel()
	db := pgtest.Source(t, "ENCODING 'LATIN1'")
	db.Expect("SHOW server_encoding; VALUES (1, NULL, true), (2, 'é', false)", "LATIN1\n1||t\n2|é|f")
	if got := db.Value("SELECT $1::int + 1, $2::text[]", 41, []string{"a b"}); got != `42|{"a b"}` {
		t.Errorf("got %q", got)
	}
}

func TestSlotsGoWithTheirDatabase(t *testing.T) {
	t.Parallel()
	const count = "SELECT count(*) FROM pg_replication_slots WHERE slot_name = 'left_behind'"
	outer := pgtest.Source(t)
	t.Run("inner", func(t *testing.T) {
		pgtest.Source(t).Exec("SELECT pg_create_logical_replication_slot('left_behind', 'pgoutput')")
		outer.Expect(count, "1")
	})
	outer.Expect(count, "0")
}

func TestStandbyFollowsACrashedPrimaryAndIsPromoted(t *testing.T) {
	t.Parallel()
	primary := pgtest.SourceServer(t, nil)
	db := primary.Database(t)
	standby := primary.Standby(t, nil)
	primary.Crash(t)
	primary.Start(t)
	db.Exec("CREATE TABLE t AS SELECT 7 AS n")
	db.On(standby).Await("SELECT n, pg_is_in_recovery() FROM t", "7|t")
	standby.Promote(t)
	db.On(standby).Expect("UPDATE t SET n = 8 RETURNING n", "8")
}

func TestServerGoesWithAKilledProcess(t *testing.T) {
	t.Parallel()
	if os.Getenv("PGTEST_CHILD") != "" {
		fmt.Println(pgtest.Source(t).Server.DataDir())
		time.Sleep(time.Hour)
	}
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), "PGTEST_CHILD=1")
	out, err := child.StdoutPipe()
	if err := errors.Join(err, child.Start()); err != nil {
		t.Fatal(err)
	}
	lines := bufio.NewScanner(out)
	lines.Scan()
	if _, err := os.Stat(lines.Text()); err != nil {
		t.Fatal(err)
	}
	if err := child.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	_ = child.Wait()
	pgtest.Eventually(t, "the data directory is removed", func() bool {
		_, err := os.Stat(lines.Text())
		return errors.Is(err, fs.ErrNotExist)
	})
}
