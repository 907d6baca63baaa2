// Package docs_test holds the manual to its word.
package docs_test

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/sandbox/daemonproc"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
	"github.com/pgstow/pgstow/test/pgtest"
)

var (
	fence    = regexp.MustCompile("(?ms)^(<!-- not run -->\n)?```(\\w*)\n(.*?)^```$")
	link     = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`)
	title    = regexp.MustCompile(`(?m)^#+ (.*)$`)
	variable = regexp.MustCompile(`\$\{(\w+)\}`)
)

func pages(t *testing.T) []string {
	t.Helper()
	paths, err := filepath.Glob("*.md")
	pgtest.Must(t, err)
	return append(paths, "../README.md")
}

func anchors(page string) (all []string) {
	for _, heading := range title.FindAllStringSubmatch(fence.ReplaceAllString(page, ""), -1) {
		words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		all = append(all, strings.ReplaceAll(words, " ", "-"))
	}
	return all
}

func TestLinksLeadSomewhere(t *testing.T) {
	for _, page := range pages(t) {
		for _, match := range link.FindAllStringSubmatch(fence.ReplaceAllString(pgtest.ReadFile(t, page), ""), -1) {
			target := page
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s links to %s, which does not exist", page, target)
			} else if match[2] != "" && !slices.Contains(anchors(pgtest.ReadFile(t, target)), match[2]) {
				t.Errorf("%s links to #%s, which %s lacks", page, match[2], target)
			}
		}
	}
}

func TestExampleConfigurationsLoad(t *testing.T) {
	loaded := 0
	for _, page := range pages(t) {
		for _, block := range fence.FindAllStringSubmatch(pgtest.ReadFile(t, page), -1) {
			if block[1] != "" || block[2] != "yaml" || !regexp.MustCompile(`(?m)^archive:`).MatchString(block[3]) {
				continue
			}
			for _, name := range variable.FindAllStringSubmatch(block[3], -1) {
				t.Setenv(name[1], "postgres://pgstow@db.example/example")
			}
			path := filepath.Join(t.TempDir(), "pgstow.yaml")
			pgtest.Must(t, os.WriteFile(path, []byte(block[3]), 0o600))
			if _, err := config.Load(path); err != nil {
				t.Errorf("%s: %v", page, err)
			}
			loaded++
		}
	}
	if loaded == 0 {
		t.Error("found no example")
	}
}

// existingShop is the database that the manual's reader is taken to have.
const existingShop = `
	CREATE ROLE shop_owner;
	CREATE TABLE orders (id int PRIMARY KEY, customer_id int, total numeric, created_at timestamptz NOT NULL);
	CREATE TABLE order_items (order_id int REFERENCES orders, line int, PRIMARY KEY (order_id, line));
	INSERT INTO orders SELECT n, n, n, now() - n * interval '20 days' FROM generate_series(1, 10) AS n;
	INSERT INTO order_items SELECT id, 1 FROM orders;
	ALTER TABLE orders OWNER TO shop_owner;
	ALTER TABLE order_items OWNER TO shop_owner;
	CREATE PUBLICATION warehouse FOR TABLE orders`

// reader follows pages from top to bottom, with servers of their own.
type reader struct {
	t               *testing.T
	source, archive pgtest.Server
	dir, listen     string
	env             []string
}

func newReader(t *testing.T) *reader {
	port, err := pgserver.FreePort(t.Context())
	pgtest.Must(t, err)
	r := &reader{
		t: t, dir: t.TempDir(), listen: fmt.Sprintf("127.0.0.1:%d", port),
		source: pgtest.SourceServer(t, pgtest.Settings{"wal_level": "replica"}), archive: pgtest.ArchiveServer(t, nil),
	}
	r.env = []string{
		"PATH=" + filepath.Dir(pgtest.Binary(t)) + ":" + os.Getenv("PATH"),
		"SHOP_URL=postgres://pgstow:secret@" + r.source.Addr() + "/shop",
		"ARCHIVE_URL=postgres://pgstow:secret@" + r.archive.Addr() + "/history",
	}
	r.sql(r.source, "postgres", "CREATE DATABASE shop")
	r.sql(r.source, "shop", existingShop)
	return r
}

// sql runs statements one by one, as psql would, and returns the last one's rows.
func (r *reader) sql(server pgtest.Server, database, text string) (rows string) {
	r.t.Helper()
	for statement := range strings.SplitSeq(strings.TrimSpace(text), ";\n") {
		var err error
		if rows, err = server.Query(r.t.Context(), database, statement); err != nil {
			r.t.Fatalf("%v\nin: %s", err, statement)
		}
	}
	return rows
}

func (r *reader) shell(text string) {
	shell := exec.CommandContext(r.t.Context(), "sh", "-ec", text)
	shell.Dir, shell.Env = r.dir, r.env
	out, err := shell.CombinedOutput()
	r.t.Logf("%s%s", text, out)
	pgtest.Must(r.t, err)
}

func (r *reader) configure(text string) {
	pgtest.Must(r.t, os.WriteFile(filepath.Join(r.dir, "pgstow.yaml"), []byte(text+"listen: "+r.listen+"\n"), 0o600))
}

func (r *reader) follow(page string) {
	for _, block := range fence.FindAllStringSubmatch(pgtest.ReadFile(r.t, page), -1) {
		language, text := block[2], block[3]
		switch first, _, _ := strings.Cut(text, "\n"); {
		case block[1] != "" || language == "text":
		case language == "sh":
			r.shell(text)
		case language == "yaml":
			r.configure(text)
		case strings.HasPrefix(first, "-- On the source"):
			if r.sql(r.source, "shop", text); strings.Contains(first, "restart") {
				r.source.Restart(r.t, nil)
			}
		case strings.HasPrefix(first, "-- On the archive's server"):
			r.sql(r.archive, "postgres", text)
		case strings.HasPrefix(first, "-- In the archive"):
			r.sql(r.archive, "history", text)
		default:
			r.t.Fatalf("%s: this block does not say where it runs:\n%s", page, text)
		}
	}
}

func (r *reader) expect(sql, want string) {
	r.t.Helper()
	if got := r.sql(r.source, "shop", sql); got != want {
		r.t.Errorf("%s\n got: %s\nwant: %s", sql, got, want)
	}
}

func TestSetUpPagesLeadToArchivedRows(t *testing.T) {
	t.Parallel()
	r := newReader(t)
	r.follow("privileges.md")
	r.follow("getting-started.md")
	r.expect("SELECT count(*), (SELECT count(*) FROM order_items) FROM orders", "4|4")

	daemon, err := daemonproc.Start(t.Context(), daemonproc.Options{
		Binary: pgtest.Binary(t), Config: filepath.Join(r.dir, "pgstow.yaml"), Listen: r.listen, Log: t.Output(), Env: r.env,
	})
	pgtest.Must(t, err)
	var archived struct{ Items []struct{ ID int } }
	if err := daemon.Call(t.Context(), http.MethodGet, "/archives/orders", nil, &archived); err != nil || len(archived.Items) != 6 {
		t.Errorf("the API serves %v, error %v; want six rows", archived.Items, err)
	}
	pgtest.Must(t, daemon.Stop())

	r.follow("operations.md")
	r.expect("SELECT count(*), (SELECT string_agg(pubname, ',') FROM pg_publication) FROM pg_replication_slots", "0|warehouse")
}
