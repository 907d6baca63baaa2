package preflight_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/preflight"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
	"github.com/pgstow/pgstow/test/pgtest"
)

// expect checks that some finding, printed as "severity code: message; fix", matches each pattern.
func expect(t *testing.T, source, archive string, policies []model.Policy, patterns ...string) model.Findings {
	t.Helper()
	findings := preflight.Run(t.Context(), model.Spec{Source: model.Source{Name: "app", URL: source, Archive: archive}, Policies: policies})
	var text strings.Builder
	for _, f := range findings {
		if fmt.Fprintf(&text, "%s %s: %s; %s\n", f.Severity, f.Code, f.Message, f.Fix); f.Fix == "" {
			t.Errorf("finding %s names no fix", f.Code)
		}
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(text.String()) {
			t.Errorf("want /%s/ in:\n%s", pattern, &text)
		}
	}
	if strings.Contains(text.String(), "hunter2") {
		t.Errorf("a password shows in:\n%s", &text)
	}
	return findings
}

func TestPolicies(t *testing.T) {
	t.Parallel()
	source, archive := pgtest.Source(t), pgtest.Archive(t)
	source.Exec(`
		CREATE TABLE good (id int PRIMARY KEY, at timestamptz, body text, seconds int);
		CREATE TABLE child (id int PRIMARY KEY, good int REFERENCES good);
		CREATE TABLE keyless (at timestamptz);
		CREATE TABLE nothing (LIKE good INCLUDING ALL); ALTER TABLE nothing REPLICA IDENTITY NOTHING;
		CREATE UNLOGGED TABLE fleeting (LIKE good INCLUDING ALL);
		CREATE VIEW seen AS TABLE good;
		CREATE TABLE ruled (LIKE good INCLUDING ALL); CREATE RULE keep AS ON DELETE TO ruled DO INSTEAD NOTHING;
		CREATE TABLE clashing (id int PRIMARY KEY, at timestamptz, _stow_state text);
		CREATE TABLE split (id int, at timestamptz) PARTITION BY LIST (id); CREATE TABLE split_1 PARTITION OF split (PRIMARY KEY (id)) DEFAULT`)
	on := func(table string) model.Policy {
		return model.Policy{Table: table, AgeColumn: "at", ArchiveAfter: "30d"}
	}
	good := func(edit func(*model.Policy)) model.Policy {
		p := on("good")
		edit(&p)
		return p
	}
	for pattern, p := range map[string]model.Policy{
		`table absent does not exist`:                     on("absent"),
		`keyless has no replica identity.*FULL`:           on("keyless"),
		`nothing has no replica identity`:                 on("nothing"),
		`fleeting is unlogged.*SET LOGGED`:                on("fleeting"),
		`seen is a view`:                                  on("seen"),
		`rule keep.*allow_delete_triggers`:                on("ruled"),
		`begins with _stow_`:                              on("clashing"),
		`partition split_1 does not identify a row`:       on("split"),
		`pg_class belongs to PostgreSQL`:                  on("pg_catalog.pg_class"),
		`no column created; set age_column to one of: at`: good(func(p *model.Policy) { p.AgeColumn = "created" }),
		`body of good has type text`:                      good(func(p *model.Policy) { p.AgeColumn = "body" }),
		`set age_unit to s, ms or us`:                     good(func(p *model.Policy) { p.AgeColumn = "seconds" }),
		`32 bits`:                                         good(func(p *model.Policy) { p.AgeColumn, p.AgeUnit = "seconds", "ms" }),
		`where: .*"state" does not exist`:                 good(func(p *model.Policy) { p.Where = "state = 1" }),
		`where: .*must be type boolean`:                   good(func(p *model.Policy) { p.Where = "id" }),
		`ruled is listed in children, but no foreign`:     good(func(p *model.Policy) { p.Children.Tables = []string{"ruled"} }),
		`absent, listed in children, does not exist`:      good(func(p *model.Policy) { p.Children.Tables = []string{"absent"} }),
	} {
		expect(t, source.URL, archive.URL, []model.Policy{p}, "error .*"+pattern)
	}
	findings := expect(t, source.URL, archive.URL, []model.Policy{on("good")},
		`warning age_index: .*CREATE INDEX CONCURRENTLY ON "public"."good" \("at"\)`, `warning foreign_key_index: .*"child" \("good"\)`,
		`warning fsync`, `warning archive_backup`, `warning max_slot_wal_keep_size`)
	if findings.Failed() {
		t.Errorf("a sound policy is refused: %v", findings)
	}
	source.Expect(`SELECT count(*) FROM pg_publication`, "0")
	archive.Expect(`SELECT to_regnamespace('pgstow') IS NULL`, "t")
}

func TestURLs(t *testing.T) {
	t.Parallel()
	source, archive := pgtest.Source(t), pgtest.Archive(t)
	port, err := pgserver.FreePort(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	expect(t, source.URL, source.URL, nil, "error same_database")
	expect(t, "postgres://me:hunter2@%zz/db", archive.URL, nil, "error url: the source")
	expect(t, source.URLAs("nobody_here"), source.Server.URL("absent"), nil, "error connection: the source", "error connection: the archive")
	expect(t, source.URL, fmt.Sprintf("postgres://me:hunter2@127.0.0.1:%d/db", port), nil, "error unreachable: cannot reach the archive")
	expect(t, source.URL, pgtest.Archive(t, "ENCODING 'LATIN1'").URL, nil, "error encoding")
	reader := archive.Name + "_reader"
	archive.Exec("CREATE ROLE " + reader + " LOGIN")
	expect(t, source.URL, archive.URLAs(reader), nil, "error privileges: .*GRANT CREATE, TEMPORARY")
}

func TestServerSettings(t *testing.T) {
	t.Parallel()
	server, archive := pgtest.SourceServer(t, nil), pgtest.Archive(t)
	standby := server.Standby(t, nil)
	expect(t, standby.URL("postgres"), archive.URL, nil, "error standby: the source")
	standby.Stop(t)
	server.Restart(t, pgtest.Settings{"wal_level": "replica", "max_replication_slots": "0", "max_wal_senders": "0", "synchronous_standby_names": `ANY 1 (a, "*")`})
	expect(t, server.URL("postgres"), archive.URL, nil, "error wal_level", "error slots", "error senders", "error synchronous_standby_names")
}

func TestEveryProblemIsListedInOneRun(t *testing.T) {
	t.Parallel()
	source, archive := pgtest.Source(t), pgtest.Archive(t)
	source.Exec(`
		CREATE TABLE events (id text NOT NULL, at timestamptz, room text); CREATE UNIQUE INDEX by_room ON events (room); CREATE UNIQUE INDEX by_id ON events (id);
		CREATE TABLE edges (event text REFERENCES events (id)); CREATE RULE keep AS ON DELETE TO edges DO INSTEAD NOTHING;
		CREATE TABLE logs (at timestamptz) PARTITION BY RANGE (at); CREATE TABLE logs_0 PARTITION OF logs DEFAULT; ALTER TABLE logs_0 REPLICA IDENTITY FULL;
		CREATE TYPE answer AS ENUM ('neither agree nor not');
		DO $$ BEGIN EXECUTE (SELECT format('CREATE TABLE survey (id int PRIMARY KEY, %s)', string_agg(format('q%s answer DEFAULT %L', g, 'neither agree nor not'), ', '))
		                     FROM generate_series(1, 400) g); END $$;
		CREATE TABLE unanswered (LIKE survey INCLUDING ALL); INSERT INTO survey VALUES (1)`)
	archive.Exec(`CREATE SCHEMA app; CREATE TABLE app.logs ()`)
	events := model.Policy{Table: "events", AgeColumn: "at", ArchiveAfter: "30d", Where: "rooom = 'a'", Children: model.Children{All: true}}
	expect(t, source.URL, archive.URL, []model.Policy{events, {Table: "logs"}, {Table: "survey"}, {Table: "unanswered"}},
		`events has no replica identity.*; ALTER TABLE "public"."events" REPLICA IDENTITY USING INDEX "by_id"; or.*FULL`,
		`edges has no replica identity`, `edges has the DELETE trigger or rule keep`, `error where: .*rooom`,
		`warning keyless_partitions: logs`, `error view_name: .*app.logs`, `error row_width: survey has 400 columns`, `warning row_width: unanswered`)
}

func TestASourceThatIsASubscriber(t *testing.T) {
	t.Parallel()
	source := pgtest.Source(t)
	source.Exec(`CREATE TABLE t (id int PRIMARY KEY, at timestamptz)`)
	upstream := pgtest.Archive(t)
	upstream.Exec(`CREATE TABLE t (id int PRIMARY KEY, at timestamptz); CREATE PUBLICATION everything FOR TABLE t`)
	source.Exec(`CREATE SUBSCRIPTION from_head_office CONNECTION '` + upstream.URL + `' PUBLICATION everything
		WITH (enabled = false, create_slot = false, slot_name = NONE)`)
	t.Cleanup(func() { source.Exec(`DROP SUBSCRIPTION from_head_office`) })
	expect(t, source.URL, upstream.URL, []model.Policy{{Table: "t", AgeColumn: "at", ArchiveAfter: "30d"}}, `warning subscriber: t .*from_head_office`)
}
