package tier_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/tier/objectstore/s3test"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
	"github.com/pgstow/pgstow/test/pgtest"
)

// install is the built program with a source named shop, whose orders have items, which have notes.
type install struct {
	t               *testing.T
	source, archive *pgtest.DB
	store           *s3test.Server
	config          string
	env             []string
}

const shop = `
	CREATE TABLE orders (id int PRIMARY KEY, total numeric(8,2), at timestamptz NOT NULL);
	CREATE TABLE items (code text PRIMARY KEY, order_id int REFERENCES orders);
	CREATE TABLE notes (id int PRIMARY KEY, item text REFERENCES items);
	INSERT INTO orders SELECT g, g * 1.5, now() - g * interval '100 days' FROM generate_series(0, 5) g;
	INSERT INTO items SELECT 'i' || g, g / 2 FROM generate_series(0, 11) g;
	INSERT INTO notes SELECT g, 'i' || g FROM generate_series(0, 11) g`

// Of each table: the rows on the source, in the archive's view, and in files.
const (
	counted = `SELECT (SELECT count(*) FROM %[1]sorders), (SELECT count(*) FROM %[1]sitems), (SELECT count(*) FROM %[1]snotes)`
	inFiles = `SELECT string_agg((SELECT coalesce(sum(rows), 0) FROM pgstow.tier_files WHERE table_id = m.id)::text, '|'
		ORDER BY array_position('{orders,items,notes}', table_name)) FROM pgstow.mirrors m`
)

func newInstall(t *testing.T) *install {
	t.Parallel()
	in := &install{t: t, source: pgtest.SourceServer(t, nil).Database(t), archive: pgtest.Archive(t), store: s3test.Start(t), config: filepath.Join(t.TempDir(), "pgstow.yaml")}
	in.source.Exec(shop)
	return in
}

// policy writes the configuration, with more keys for the policy of orders, and perhaps more sources.
func (in *install) policy(keys string, sources ...string) {
	text := fmt.Sprintf(`{data_dir: data, archive: %q, object_store: {url: %q, endpoint: %q}, sources: [%s
		{name: shop, url: %q, policies: [{table: orders, age_column: at, archive_after: 30d, children: all, %s}]}]}`,
		in.archive.URL, in.store.Config.URL, in.store.Config.Endpoint, strings.Join(sources, ""), in.source.URL, keys)
	if err := os.WriteFile(in.config, []byte(strings.ReplaceAll(text, "\t", " ")), 0o600); err != nil {
		in.t.Fatal(err)
	}
}

// run expects a command to exit so, and to print what the pattern matches. Space in JSON is ignored.
func (in *install) run(exit int, pattern string, args ...string) {
	in.t.Helper()
	var stdout, stderr, compact bytes.Buffer
	command := exec.CommandContext(in.t.Context(), pgtest.Binary(in.t, "crashpoints"), append(args, "--config", in.config, "--json")...)
	command.Stdout, command.Stderr, command.Env = &stdout, &stderr, append(os.Environ(), in.env...)
	_ = command.Run() // The exit code tells.
	_ = json.Compact(&compact, stdout.Bytes())
	if output := compact.String() + stderr.String(); command.ProcessState.ExitCode() != exit || !regexp.MustCompile(pattern).MatchString(output) {
		in.t.Fatalf("pgstow %s: want exit %d and %s, got %v:\n%s", args, exit, pattern, command.ProcessState, output)
	}
}

func (in *install) expect(source, view, files string) {
	in.t.Helper()
	in.source.Expect(fmt.Sprintf(counted, ""), source)
	in.archive.Expect(fmt.Sprintf(counted, "shop."), view)
	in.archive.Expect(inFiles, files)
}

// archiveAll removes the five due orders, and waits until they have been archived for a second.
func (in *install) archiveAll() {
	in.policy("paused: false")
	in.run(0, "", "once")
	in.archive.Await(`SELECT max(_stow_archived_at) < now() - interval '1 second' FROM shop.orders`, "t")
}

func TestAFamilyIsTieredRestoredAndPurged(t *testing.T) {
	in := newInstall(t)
	before := in.source.Value(`TABLE orders ORDER BY id LIMIT 3`)
	in.archiveAll()
	in.policy("tier_after: 1s")
	in.run(0, `"kind":"tier","status":"succeeded","rows":5`, "once", "--dry-run")
	in.expect("1|2|2", "6|12|12", "0|0|0")
	in.run(0, `"kind":"tier","status":"succeeded","rows":5.*"children":{"items":10,"notes":10}`, "once")
	in.expect("1|2|2", "1|2|2", "5|10|10")
	in.run(0, `"tiered_rows":5,"tiered_bytes":[1-9]`, "status")

	files := in.archive.Value(`SELECT path FROM pgstow.tier_files ORDER BY 1`)
	in.run(0, `"rows":2.*"children":{"items":4,"notes":4}`, "restore", "--table", "orders", "--where", "id IN (1, 2)", "--dry-run")
	in.run(0, `"rows":3`, "restore", "--table", "orders", "--where", "orders.total > 4", "--into", "old")
	in.source.Expect(`SELECT (SELECT sum(id) FROM old), count(*) FROM old_notes`, "12|6")
	in.archive.Expect(`SELECT path FROM pgstow.tier_files ORDER BY 1`, files)
	in.archive.Expect(`SELECT count(*) FROM pg_class WHERE relname LIKE 'staged%'`, "0")

	in.run(0, `"rows":2`, "restore", "--table", "orders", "--where", "id IN (1, 2)")
	in.source.Expect(`TABLE orders ORDER BY id`, before)
	in.run(0, "", "once")
	in.expect("3|6|6", "3|6|6", "3|6|6")
	in.run(0, "", "verify")

	in.policy("tier_after: 1s, purge_after: 450d, purge_from: age, hold: true")
	in.run(0, `"kind":"purge","status":"held"`, "once")
	in.policy("tier_after: 1s, purge_after: 450d, purge_from: age")
	in.run(0, `"kind":"purge","status":"succeeded","rows":1,`, "once", "--dry-run")
	in.run(0, `"kind":"purge","status":"succeeded","rows":1,.*"children":{"items":2,"notes":2}`, "once")
	in.expect("3|6|6", "3|6|6", "2|4|4")
	in.policy("purge_after: 1s")
	in.run(0, "", "once")
	in.expect("3|6|6", "3|6|6", "0|0|0")
	in.run(0, "", "verify")
}

func TestTieringSurvivesKillsAndAFailingStore(t *testing.T) {
	in := newInstall(t)
	in.archiveAll()
	in.policy("tier_after: 1s")
	in.env = []string{"AWS_ACCESS_KEY_ID=wrong"}
	in.run(2, "object_store_credentials", "check")
	for _, point := range []string{"announced", "uploaded", "metadata_uploaded", "metadata_uploaded:3", "before_commit", "after_commit", "published", "deleted"} {
		in.env = []string{"PGSTOW_CRASH_AT=tier." + point}
		in.run(-1, "crash point", "once")
		tiertest.ExpectCatalog(t, in.archive, in.store.Config)
	}
	in.expect("1|2|2", "6|12|2", "0|0|10")

	in.env = nil
	in.store.Inject(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { s3test.Refuse(w, 503, "SlowDown") })
	in.source.Exec(`INSERT INTO orders VALUES (9, 0, '2001-01-01')`)
	in.run(1, `"kind":"archive","status":"succeeded","rows":1.*"kind":"tier","status":"failed".*unavailable`, "once")
	in.store.Inject(nil)
	in.run(0, "", "once")
	in.expect("1|2|2", "1|2|2", "6|10|10")
	in.run(0, "", "verify")
	tiertest.ExpectCatalog(t, in.archive, in.store.Config)
	in.archive.Expect(`SELECT count(*) FILTER (WHERE detail ? 'notes'), (SELECT count(*) FROM pgstow.tier_leftovers) FROM pgstow.executions WHERE kind = 'verify'`, "0|0")

	in.store.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.Contains(r.URL.Path, "stow_table=items") {
			s3test.Refuse(w, 404, "NoSuchKey")
		} else {
			next.ServeHTTP(w, r)
		}
	})
	in.run(1, `"differences":10.*missing.*stow_table=items`, "verify")
	in.run(1, `nothing was restored.*missing`, "restore", "--table", "orders", "--where", "id = 1")
	in.source.Expect(fmt.Sprintf(counted, ""), "1|2|2")
}

func TestTwoArchivesShareOneBucket(t *testing.T) {
	in := newInstall(t)
	source, archive := in.source.Server.Database(t), pgtest.Archive(t)
	source.Exec(`CREATE TABLE orders (at date, note text); ALTER TABLE orders REPLICA IDENTITY FULL;
		INSERT INTO orders VALUES ('2001-01-01', 'twin'), ('2001-01-01', 'twin'), ('2001-01-02', NULL)`)
	depot := func(keys string) string {
		return fmt.Sprintf(`{name: depot, url: %q, archive: %q, policies: [{table: orders, age_column: at, archive_after: 30d, %s}]},`, source.URL, archive.URL, keys)
	}
	in.policy("tier_after: 1s", depot("tier_after: 1s"))
	pgtest.Eventually(t, "both sources are tiered", func() bool {
		in.run(0, "", "once")
		return archive.Value(inFiles) == "3" && in.archive.Value(inFiles) == "5|10|10"
	})
	in.run(0, `"rows":2`, "restore", "--source", "depot", "--table", "orders", "--where", "note = 'twin'")
	source.Expect(`TABLE orders`, "2001-01-01|twin\n2001-01-01|twin")
	in.policy("tier_after: 1s", depot("purge_after: 1s"))
	in.run(0, "", "once")
	archive.Expect(inFiles, "0")
	in.expect("1|2|2", "1|2|2", "5|10|10")
	in.run(0, "", "verify")
}

func TestALostArchiveIsRebuiltFromTheStore(t *testing.T) {
	in := newInstall(t)
	before := in.source.Value(`TABLE orders ORDER BY id LIMIT 2`)
	in.archiveAll()
	in.policy("tier_after: 1s")
	in.run(0, "", "once")
	in.archive = pgtest.Archive(t)
	in.policy("tier_after: 1s")
	in.run(0, "", "teardown", "--source", "shop", "--yes")
	in.run(0, "", "once")
	in.run(2, "--yes", "rebuild-manifest", "--source", "shop")
	in.run(0, `"table":"orders","files":1,"rows":5,"added_rows":0`, "rebuild-manifest", "--source", "shop", "--dry-run")
	in.expect("1|2|2", "1|2|2", "0|0|0")
	in.env = []string{"PGSTOW_CRASH_AT=tier.after_commit"}
	in.run(-1, "crash point", "rebuild-manifest", "--source", "shop", "--yes")
	in.env = nil
	in.run(0, `"added_rows":10`, "rebuild-manifest", "--source", "shop", "--yes")
	in.expect("1|2|2", "1|2|2", "5|10|10")
	tiertest.ExpectCatalog(t, in.archive, in.store.Config)
	in.run(0, `"rows":1.*"children":{"items":2,"notes":2}`, "restore", "--table", "orders", "--where", "id = 1")
	in.source.Expect(`TABLE orders ORDER BY id`, before)
	in.run(0, "", "verify")
}
