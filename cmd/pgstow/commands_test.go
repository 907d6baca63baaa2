//go:build unix

package main

import (
	"encoding/json"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

func TestRefusalsExitTwoAndChangeNothing(t *testing.T) {
	s := newSite(t)
	s.expect(2, "unknown command", "onec")
	s.expect(2, "unknown command", "cluster", "stats")
	s.expect(2, "unknown flag", "once", "--dry")
	s.expect(2, "--yes", "teardown", "--source", "app")
	s.expect(2, "there is app", "teardown", "--source", "shop", "--yes")
	s.expect(2, "--where", "restore", "--table", "t")
	s.expect(2, "--keep.*ambiguous", "restore", "--table", "t", "--where", "true", "--keep", "3m")
	s.expect(2, "no table is mirrored yet", "verify")
	s.expect(2, "exists", "init", "--source", s.source.URL, "--archive", s.archive.URL)

	s.configure("{table: t, purge_afer: 2y}")
	s.expect(2, "line 6.*purge_after", "once")
	s.configure(aged, "{table: absent}")
	for _, command := range []string{"once", "run", "check"} {
		s.expect(2, "(?s)absent.*fix:", command)
	}
	s.untouched()
}

func TestAnUnreachableArchiveExitsOneAndDeletesNothing(t *testing.T) {
	s := newSite(t)
	s.archiveURL = nowhere
	s.configure(aged)
	for _, command := range []string{"once", "check", "status", "verify"} {
		s.expect(1, "archive", command)
	}
	s.untouched()
}

func TestFromInitToTeardown(t *testing.T) {
	s := newSite(t)
	s.source.Exec(`CREATE TABLE "odd
		${NAME}: #1" (id int PRIMARY KEY, "Made At" date)`)
	s.expect(0, "Wrote", "init", "--force", "--name", "app", "--source", s.source.URL, "--archive", s.archive.URL)
	s.expect(0, `"executions": \[\]`, "once", "--json")
	s.untouched()

	text, _ := os.ReadFile(s.path())
	enabled := regexp.MustCompile(`(?m)^      # `).ReplaceAllString(string(text), "      ")
	s.write(regexp.MustCompile(`after: 1y`).ReplaceAllString(enabled, "after: 30d"))
	s.expect(0, `(?s)preflight passed.*app\.t +archive +dry run +2 `, "check")
	s.expect(0, `app\.t +archive +dry run +2 `, "once", "--dry-run")
	s.untouched()

	var result struct{ Executions []model.Execution }
	if err := json.Unmarshal([]byte(s.expect(0, "", "once", "--json")), &result); err != nil || len(result.Executions) != 2 {
		t.Fatalf("once printed %+v, %v", result, err)
	}
	s.archive.Expect("SELECT count(*) FROM app.t WHERE _stow_state = 'archived'", "2")
	s.expect(0, `(?s)Nothing is running.*\nt +not running .*archive succeeded`, "status")
	s.archive.Exec("DELETE FROM " + s.archive.Value("SELECT live_table FROM pgstow.tables WHERE table_name = 't'"))
	s.expect(1, "1 rows differ", "verify", "--table", "app.public.t")
	s.expect(0, "", "verify", "--repair")
	s.expect(0, "restore +succeeded +1 ", "restore", "--table", "t", "--where", "id = 1")

	s.write("archive: " + s.archive.URL)
	s.expect(0, "left the file", "once")
	s.expect(0, "", "teardown", "--source", "app", "--yes")
	s.expect(0, "No execution ran", "once")
	s.source.Expect("SELECT count(*), (SELECT count(*) FROM pg_replication_slots WHERE database = current_database()) FROM t", "2|0")
}

func TestAnAcceptedPolicyThatBreaksFailsAlone(t *testing.T) {
	s := newSite(t)
	s.source.Exec("CREATE TABLE u (id int PRIMARY KEY, at date)")
	other := "{table: u, age_column: at, archive_after: 1d}"
	s.configure(other)
	s.expect(0, "", "once")
	s.source.Exec("ALTER TABLE u DROP COLUMN at")
	s.configure(other, aged)
	s.expect(2, "no policy for tt; did you mean t", "once", "--table", "tt")
	s.expect(0, `(?s)2 rows would leave the source.*Next`, "once", "--table", "t", "--dry-run")
	s.expect(1, `app\.u`, "once", "--table", "U")
	s.source.Expect("SELECT count(*) FROM t", "3")
	if out, _ := s.command("once").CombinedOutput(); strings.Count(string(out), "has no column at") != 1 {
		t.Errorf("want the error once in:\n%s", out)
	}
	s.source.Expect("SELECT id FROM t", "3")
}
