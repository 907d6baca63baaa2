package docs_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/test/pgtest"
)

// recipes has, for each heading of recipes.md, its tables, and the ids that each must be left with.
var recipes = map[string]struct {
	schema string
	left   map[string]string
}{
	"A job queue": {`
		CREATE TABLE jobs (id int PRIMARY KEY, state text, finished_at timestamptz);
		INSERT INTO jobs VALUES (1, 'done', ago(2)), (2, 'done', ago(0)), (3, 'failed', ago(2)), (4, 'failed', ago(40)), (5, 'waiting', NULL)`,
		map[string]string{"jobs": "2,3,5"}},
	"An audit log": {`
		CREATE TABLE audit_log (id int PRIMARY KEY, entry jsonb);
		INSERT INTO audit_log SELECT n, jsonb_build_object('time', extract(epoch FROM ago(n * 50))::bigint) FROM generate_series(1, 2) AS n`,
		map[string]string{"audit_log": "1"}},
	"Each tenant's own age": {`
		CREATE TABLE tenants (id int PRIMARY KEY, keep_days int);
		CREATE TABLE messages (id int PRIMARY KEY, tenant_id int REFERENCES tenants, sent_at timestamptz);
		INSERT INTO tenants VALUES (1, 7), (2, 30), (3, NULL);
		INSERT INTO messages SELECT id, id, ago(10) FROM tenants`,
		map[string]string{"messages": "2,3"}},
	"Soft deletes": {`
		CREATE TABLE documents (id int PRIMARY KEY, deleted_at timestamptz);
		CREATE TABLE pages (id int PRIMARY KEY REFERENCES documents ON DELETE CASCADE);
		CREATE TABLE bookmarks (id int PRIMARY KEY, document_id int REFERENCES documents ON DELETE SET NULL);
		INSERT INTO documents VALUES (1, ago(40)), (2, ago(1)), (3, NULL);
		INSERT INTO pages VALUES (1), (2); INSERT INTO bookmarks VALUES (1, 1)`,
		map[string]string{"documents": "2,3", "pages": "2", "bookmarks WHERE document_id IS NULL": "1"}},
	"The last builds of each project": {`
		CREATE TABLE builds (id int PRIMARY KEY, project_id int, tag text, created_at timestamptz, finished_at timestamptz);
		INSERT INTO builds SELECT n, n / 6, CASE n WHEN 1 THEN 'v1' END, ago(200 - n) FROM generate_series(1, 6) AS n`,
		map[string]string{"builds": "1,3,4,5,6"}},
	"Polymorphic notes": {`
		CREATE TABLE tickets (id int PRIMARY KEY, closed_at timestamptz);
		CREATE TABLE notes (id int PRIMARY KEY, noteable_type text, noteable_id bigint);
		INSERT INTO tickets VALUES (1, ago(400)), (2, NULL);
		INSERT INTO notes VALUES (1, 'Ticket', 1), (2, 'Commit', 1), (3, 'Ticket', 2)`,
		map[string]string{"tickets": "2", "notes": "2,3"}},
	"Offboarding a tenant": {`
		CREATE TABLE accounts (id int PRIMARY KEY, closed boolean);
		CREATE TABLE members (id int PRIMARY KEY REFERENCES accounts);
		CREATE TABLE account_events (id int PRIMARY KEY, account_id int REFERENCES accounts);
		INSERT INTO accounts VALUES (1, true), (2, false);
		INSERT INTO members VALUES (1), (2); INSERT INTO account_events VALUES (1, 1), (2, 2)`,
		map[string]string{"accounts": "2", "members": "2", "account_events": "2"}},
}

func TestEveryRecipeTakesTheRowsThatItSays(t *testing.T) {
	t.Parallel()
	source, archive := pgtest.Source(t), pgtest.Archive(t)
	source.Exec(`CREATE FUNCTION ago(days int) RETURNS timestamptz LANGUAGE sql RETURN now() - days * interval '1 day'`)
	config := fmt.Sprintf("data_dir: %q\narchive: %q\nsources:\n- name: app\n  url: %q\n  policies:\n", t.TempDir(), archive.URL, source.URL)
	for _, section := range strings.Split(pgtest.ReadFile(t, "recipes.md"), "\n## ")[1:] {
		heading, _, _ := strings.Cut(section, "\n")
		if recipes[heading].schema == "" {
			t.Fatalf("the recipe %q has no test", heading)
		}
		source.Exec(recipes[heading].schema)
		for _, block := range fence.FindAllStringSubmatch(section, -1) {
			for line := range strings.Lines(block[3]) {
				config += "  " + line
			}
		}
	}
	path := filepath.Join(t.TempDir(), "pgstow.yaml")
	pgtest.Must(t, os.WriteFile(path, []byte(config), 0o600))
	if out, err := exec.CommandContext(t.Context(), pgtest.Binary(t), "once", "--config", path).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for _, recipe := range recipes {
		for rows, want := range recipe.left {
			source.Expect("SELECT string_agg(id::text, ',' ORDER BY id) FROM "+rows, want)
		}
	}
}
