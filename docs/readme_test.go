package docs_test

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pgstow/pgstow/internal/sandbox/daemonproc"
	"github.com/pgstow/pgstow/test/pgtest"
)

// TestTheREADMELeadsToArchivedRows takes its configuration and the commands after it. Its first
// two commands need a clean clone, which deploy/check-install makes.
func TestTheREADMELeadsToArchivedRows(t *testing.T) {
	t.Parallel()
	r := newReader(t)
	r.follow("privileges.md")
	blocks := fence.FindAllStringSubmatch(pgtest.ReadFile(t, "../README.md"), -1)
	at := slices.IndexFunc(blocks, func(block []string) bool { return block[2] == "yaml" })
	r.configure(strings.NewReplacer("db.example", r.source.Addr(), "archive.example", r.archive.Addr()).Replace(blocks[at][3]))

	commands := strings.Split(strings.TrimSpace(blocks[at+1][3]), "\n")
	if commands[0] != "make build" {
		t.Fatalf("the test has built the binary in place of make build, not of %q", commands[0])
	}
	pgtest.Must(t, os.Symlink(filepath.Dir(pgtest.Binary(t)), filepath.Join(r.dir, "bin")))
	r.shell(strings.Join(commands[1:len(commands)-1], "\n"))
	r.expect("SELECT count(*), (SELECT count(*) FROM order_items) FROM orders", "4|4")

	daemon := exec.CommandContext(t.Context(), "sh", "-c", "exec "+commands[len(commands)-1])
	daemon.Dir, daemon.Env, daemon.Stderr = r.dir, r.env, t.Output()
	daemon.Cancel = func() error { return daemon.Process.Signal(syscall.SIGTERM) }
	pgtest.Must(t, daemon.Start())
	t.Cleanup(func() { _ = daemon.Wait() }) // It reports the test's own cancellation.
	admin := &daemonproc.Client{URL: "http://" + r.listen}
	pgtest.Eventually(t, "the daemon is ready", func() bool { return admin.Call(t.Context(), http.MethodGet, "/ready", nil, nil) == nil })
	password := pgtest.ReadFile(t, filepath.Join(r.dir, "pgstow-data", "admin-password"))
	pgtest.Must(t, admin.Login(t.Context(), "admin", strings.TrimSpace(password)))

	var archived struct{ Items []struct{ ID int } }
	if err := admin.Call(t.Context(), http.MethodGet, "/archives/orders", nil, &archived); err != nil || len(archived.Items) != 6 {
		t.Errorf("the API serves %v, error %v; want six rows", archived.Items, err)
	}
	if page := fetch(t, admin, "/"); !strings.Contains(page, "js/main.js") {
		t.Errorf("the console is not at /:\n%s", page)
	}
	pgtest.Eventually(t, "the metrics count the archived rows", func() bool {
		return strings.Contains(fetch(t, admin, "/metrics"), `pgstow_table_archived_rows{source="shop",table="orders"} 6`)
	})
}

func fetch(t *testing.T, client *daemonproc.Client, path string) string {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, client.URL+path, nil)
	pgtest.Must(t, err)
	request.Header.Set("Authorization", "Bearer "+client.Token)
	reply, err := http.DefaultClient.Do(request)
	pgtest.Must(t, err)
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	pgtest.Must(t, err)
	return string(body)
}
