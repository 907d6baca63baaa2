package link_test

import (
	"bytes"
	"fmt"
	"maps"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/engine/link"
	"github.com/pgstow/pgstow/test/pgtest"
)

const (
	secret = "s3cret'pa55"
	shop   = `
		CREATE ROLE owner; CREATE ROLE pgstow LOGIN REPLICATION IN ROLE owner; CREATE ROLE app LOGIN; CREATE ROLE support LOGIN; CREATE ROLE stranger LOGIN;
		ALTER DEFAULT PRIVILEGES FOR ROLE pgstow GRANT ALL ON TABLES TO stranger;
		DO $$ BEGIN EXECUTE format('GRANT CREATE ON DATABASE %I TO pgstow', current_database()); END $$;
		CREATE TYPE status AS ENUM ('open', 'closed'); CREATE DOMAIN cents AS numeric(8,2) NOT NULL; CREATE SCHEMA sales AUTHORIZATION owner;
		CREATE TABLE orders (id int PRIMARY KEY, at timestamptz, status status, total cents, "Name" varchar(9) COLLATE "en-x-icu", card text, ratio real);
		INSERT INTO orders SELECT g, now() - g * interval '10 days', (enum_range(NULL::status))[g % 2 + 1], g, (ARRAY['a', 'B', 'c'])[g % 3 + 1], 'c' || g, 0.1
		FROM generate_series(1, 9) g;
		CREATE TABLE sales.leads (id int PRIMARY KEY, at timestamptz); INSERT INTO sales.leads VALUES (1, '2001-01-01');
		ALTER TABLE orders OWNER TO owner; ALTER TABLE sales.leads OWNER TO owner;
		GRANT ALL ON orders, sales.leads TO app; GRANT SELECT (id, "Name") ON orders TO support;
		CREATE TABLE truth AS SELECT * FROM orders WHERE id <> 2; ALTER TABLE truth ALTER total TYPE numeric(8,2)`
	columns = `SELECT attname, format_type(atttypid, atttypmod), attcollation FROM pg_attribute
		WHERE attrelid = '%s'::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum`
)

// install is the built program, as a role that is no superuser, on a source whose log records every statement.
type install struct {
	t               *testing.T
	source, archive *pgtest.DB
	config, reader  string
}

func (in install) run(exit int, says string, args ...string) string {
	in.t.Helper()
	var stdout, stderr bytes.Buffer
	command := exec.CommandContext(in.t.Context(), pgtest.Binary(in.t), append(args, "--config", in.config)...)
	command.Stdout, command.Stderr = &stdout, &stderr
	_ = command.Run() // The exit code tells.
	if output := stdout.String() + stderr.String(); command.ProcessState.ExitCode() != exit || !strings.Contains(output, says) || strings.Contains(output, "pa55") {
		in.t.Fatalf("pgstow %s: want exit %d and %q, got %v:\n%s", args[0], exit, says, command.ProcessState, output)
	}
	return stdout.String()
}

func (in install) link(exit int, says string, args ...string) string {
	in.t.Helper()
	return in.run(exit, says, append([]string{"link", "--source", "shop", "--reader", in.reader, "--as", in.source.URL}, args...)...)
}

// as gives a query's result for a role, or its error.
func (in install) as(role, sql string) string {
	got, err := in.source.Try("SET SESSION AUTHORIZATION " + role + "; " + sql)
	if err != nil {
		return err.Error()
	}
	return got
}

func (in install) expectTruth(table string) {
	in.t.Helper()
	in.source.Expect(fmt.Sprintf(columns, table), in.source.Value(fmt.Sprintf(columns, "truth")))
	in.source.Expect("SELECT * FROM "+table+" ORDER BY 1", in.source.Value("SELECT * FROM truth ORDER BY 1"))
}

func TestTheLink(t *testing.T) {
	t.Parallel()
	server := pgtest.SourceServer(t, pgtest.Settings{"log_statement": "all", "logging_collector": "on", "log_filename": "all.log"})
	in := install{t: t, source: server.Database(t), archive: pgtest.Archive(t), config: filepath.Join(t.TempDir(), "pgstow.yaml")}
	if in.source.HasICU() && in.archive.HasICU() {
		in.source.Exec(shop)
	} else {
		// On a server that was built without ICU, any collation but the default still shows that the column keeps its own.
		in.source.Exec(strings.Replace(shop, "en-x-icu", "POSIX", 1))
	}
	in.archive.Exec(`CREATE ROLE link_reader LOGIN`)
	reader, err := url.Parse(in.archive.URL)
	pgtest.Must(t, err)
	reader.User = url.UserPassword("link_reader", secret)
	in.reader = reader.String()
	pgtest.Must(t, os.WriteFile(in.config, fmt.Appendf(nil, `{data_dir: data, archive: %q, sources: [{name: shop, url: %q, policies: [`+
		`{table: orders, age_column: at, archive_after: 35d}, {table: sales.leads, age_column: at, archive_after: 35d}]}]}`, in.archive.URL, in.source.URLAs("pgstow")), 0o600))

	in.link(2, "run pgstow once first")
	in.run(0, "", "once")
	in.source.Exec(`DELETE FROM orders WHERE id = 2`)
	in.run(0, "", "once")
	in.source.Expect(`SELECT count(*) FROM orders`, "2")

	const nothing = `SELECT count(*) + (SELECT count(*) FROM pg_namespace WHERE nspname LIKE 'history%') FROM pg_foreign_server`
	in.run(2, "pass --as", "link", "--source", "shop", "--reader", in.reader)
	in.link(2, "choose another with --schema", "--schema", "sales")
	in.link(2, "no role nobody", "--reader", in.archive.URLAs("nobody"))
	in.link(1, "cannot read the archive", "--reader", strings.Replace(in.reader, in.archive.Name, "absent", 1))
	script := in.link(0, "CREATE FOREIGN TABLE", "--print")
	in.source.Expect(nothing, "0")

	in.source.Exec(strings.ReplaceAll(script, ":'reader_password'", "'typed'"))
	in.run(0, "", "once")
	in.expectTruth("history.orders")
	in.run(0, "is gone", "link", "--source", "shop", "--remove", "--as", in.source.URL)
	in.source.Expect(nothing, "0")
	in.archive.Expect(`SELECT count(*) FROM pg_views WHERE schemaname = 'pgstow_link'`, "0")

	in.link(0, "history__sales.leads")
	in.link(0, "history.orders")
	in.expectTruth("history.orders")
	in.source.Expect(`SELECT pg_read_file('log/all.log') ~ 'pgstow_statement', pg_read_file('log/all.log') ~ ('pa' || 55), umoptions @> ARRAY['password=s3cret''pa' || 55]
		FROM pg_user_mappings`, "t|f|t")
	for _, sql := range []string{`id FROM %s WHERE "Name" < 'b' ORDER BY 1`, `"Name", id FROM %s ORDER BY 1, 2`, `status, sum(total) FROM %s GROUP BY 1 ORDER BY 1`} {
		in.source.Expect("SELECT "+fmt.Sprintf(sql, "history.orders"), in.source.Value("SELECT "+fmt.Sprintf(sql, "truth")))
	}
	if plan := in.source.Value(`EXPLAIN VERBOSE SELECT * FROM history.orders WHERE id = 5 AND total > 1`); strings.Contains(plan, "Filter:") {
		t.Errorf("a filter is not sent to the archive:\n%s", plan)
	}
	expectRights := func(rights [][3]string) {
		t.Helper()
		for _, c := range rights {
			if got := in.as(c[0], c[1]); !strings.Contains(got, c[2]) {
				t.Errorf("%s as %s gives %s, want %s", c[1], c[0], got, c[2])
			}
		}
	}
	expectRights([][3]string{
		{"app", "SELECT max(card) FROM history.orders", "c9"},
		{"app", "DELETE FROM history.orders", "denied"},
		{"app", "TABLE history__sales.leads", "denied for schema"},
		{"owner", "SELECT at FROM history__sales.leads", "2001"},
		{"support", "SELECT sum(id) FROM history.orders", "43"},
		{"support", "SELECT card FROM history.orders", "denied"},
		{"stranger", "SELECT id FROM history.orders", "denied"},
		{"pgstow", "SELECT umoptions IS NULL FROM pg_user_mappings", "t"},
		{"pgstow", "DELETE FROM history.orders", "denied"},
		{"pgstow", "TRUNCATE history.orders", "does not allow truncates"},
	})

	in.source.Exec(`CREATE VIEW report AS SELECT at FROM history.orders`)
	for _, change := range []string{
		`ADD paid boolean NOT NULL DEFAULT true, ADD tags text[] DEFAULT '{a,b}', DROP status`, `RENAME "Name" TO name`, `ALTER id TYPE bigint, ALTER card TYPE varchar(20)`,
	} {
		in.source.Exec(`ALTER TABLE orders ` + change + `; ALTER TABLE truth ` + change + `; UPDATE orders SET id = id`)
		in.run(0, "", "once")
		in.expectTruth("history.orders")
	}
	in.source.Exec(`ALTER TABLE orders ALTER ratio TYPE float8; ALTER TABLE truth ALTER ratio TYPE float8; UPDATE orders SET id = id;
		ALTER TABLE orders RENAME TO purchases; REVOKE ALL ON purchases FROM app; ALTER TABLE sales.leads ENABLE ROW LEVEL SECURITY;
		UPDATE truth SET ratio = '0.1' WHERE id > 3`)
	in.run(0, "row security", "once")
	in.expectTruth("history.purchases")
	expectRights([][3]string{
		{"app", "SELECT id FROM history.purchases", "denied"},
		{"support", "SELECT max(name) FROM history.purchases", "c"},
		{"owner", "TABLE history__sales.leads", "does not exist"},
	})
	in.link(1, "sales.leads is not linked: it has row security")
	in.link(1, "view public.report depends", "--remove")
	in.source.Expect(`SELECT count(*) FROM report`, "8")
	in.source.Exec(`DROP VIEW report; DROP TABLE purchases`)
	in.link(0, "is gone", "--remove")
	in.source.Expect(nothing, "0")
}

func TestReadingTheReader(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]link.Reader{
		"postgres://r:a%40b@h:5/db?sslmode=require": {"user": "r", "password": "a@b", "host": "h", "port": "5", "dbname": "db", "sslmode": "require"},
		"postgresql://r@h1:5,h2:6/db":               {"user": "r", "host": "h1,h2", "port": "5,6", "dbname": "db"},
		"postgres://r@[::1]/db?password=a+b":        {"user": "r", "host": "::1", "dbname": "db", "password": "a+b"},
		`user=r dbname = db password='a \'b'`:       {"user": "r", "dbname": "db", "password": "a 'b"},
		"postgres://r:12/hunter2@h/db":              nil,
		"user=r dbname=db hunter2=x":                nil,
		"postgres://r:hunter2@h":                    nil,
		"":                                          nil,
	} {
		if got, err := link.ParseReader(text); !maps.Equal(got, want) || (err == nil) != (want != nil) || strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("%s gives %v, %v", text, got, err)
		}
	}
}
