//go:build unix

package main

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
	"syscall"
	"testing"

	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
	"github.com/pgstow/pgstow/test/pgtest"
)

const (
	password = "correct horse battery"
	aged     = `{table: t, age_column: at, archive_after: 30d, schedule: "@every 1s"}`
	nowhere  = "postgres://app:hunter2@127.0.0.1:1/history"
)

// site is one node's folder and its two databases. Table t has two old rows and a young one.
type site struct {
	*testing.T
	source, archive *pgtest.DB
	dir, api        string
	// archiveURL and top are written into the configuration.
	archiveURL, top string
}

func address(t *testing.T) string {
	t.Helper()
	port, err := pgserver.FreePort(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return fmt.Sprint("127.0.0.1:", port)
}

func newSite(t *testing.T) *site {
	t.Helper()
	t.Parallel()
	// The folder's path is too long for a Unix socket, as real ones can be.
	s := &site{T: t, source: pgtest.Source(t), archive: pgtest.Archive(t), dir: filepath.Join(t.TempDir(), strings.Repeat("d", 90)), api: address(t)}
	s.archiveURL = s.archive.URL
	s.source.Exec(`CREATE TABLE t (id int PRIMARY KEY, at timestamptz, v text);
		INSERT INTO t VALUES (1, now() - interval '90 days'), (2, now() - interval '60 days'), (3, now())`)
	s.configure(aged)
	return s
}

func (s *site) path() string { return filepath.Join(s.dir, "pgstow.yaml") }

func (s *site) write(text string) {
	s.Helper()
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		s.Fatal(err)
	}
	if err := os.WriteFile(s.path(), []byte(text), 0o600); err != nil {
		s.Fatal(err)
	}
}

func (s *site) configure(policies ...string) {
	s.Helper()
	s.write(fmt.Sprintf("listen: %s\narchive: %s\nsources:\n  - name: app\n    url: %s\n    policies: [%s]\n%s",
		s.api, s.archiveURL, s.source.URL, strings.Join(policies, ", "), s.top))
}

func (s *site) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.Context(), pgtest.Binary(s), append(args, "--config", s.path())...)
	cmd.Env = append(os.Environ(), "PGSTOW_ADMIN_PASSWORD="+password)
	return cmd
}

// expect runs a command, checks its exit code and that its output matches, and returns its standard output.
func (s *site) expect(code int, says string, args ...string) string {
	s.Helper()
	var stdout, stderr bytes.Buffer
	cmd := s.command(args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	_ = cmd.Run() // The exit code tells.
	all := stdout.String() + stderr.String()
	if cmd.ProcessState.ExitCode() != code || !regexp.MustCompile(says).MatchString(all) || strings.Contains(all, "hunter2") {
		s.Fatalf("pgstow %v: %v; want exit %d, /%s/ and no password:\n%s", args, cmd.ProcessState, code, says, all)
	}
	return stdout.String()
}

func (s *site) untouched() {
	s.Helper()
	s.source.Expect(`SELECT (SELECT count(*) FROM t), (SELECT count(*) FROM pg_publication),
		(SELECT count(*) FROM pg_replication_slots WHERE database = current_database())`, "3|0|0")
	s.archive.Expect("SELECT count(*) FROM pg_namespace WHERE nspname LIKE 'pgstow%'", "0")
}

type running struct {
	*site
	cmd *exec.Cmd
	log bytes.Buffer
}

func (s *site) start() *running {
	s.Helper()
	r := &running{site: s, cmd: s.command("run")}
	r.cmd.Stderr = &r.log
	if err := r.cmd.Start(); err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() {
		_ = r.cmd.Wait() // The test's context has killed it, if it was still running.
		if s.Failed() {
			s.Log(&r.log)
		}
	})
	return r
}

func (r *running) stop() {
	r.Helper()
	_ = r.cmd.Process.Signal(syscall.SIGTERM) // Wait fails if it was already dead of something else.
	if err := r.cmd.Wait(); err != nil {
		r.Fatalf("after SIGTERM: %v", err)
	}
}

// request returns the status, or zero if nothing answered, and the body's top-level fields.
func (s *site) request(method, path, token, body string) (int, map[string]json.RawMessage) {
	request, _ := http.NewRequestWithContext(s.Context(), method, "http://"+s.api+path, strings.NewReader(body))
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("Authorization", "Bearer "+token)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, nil
	}
	defer response.Body.Close()
	var fields map[string]json.RawMessage
	_ = json.NewDecoder(response.Body).Decode(&fields) // Some answers have no body.
	return response.StatusCode, fields
}

func (s *site) await(path string, status int) {
	s.Helper()
	pgtest.Eventually(s, fmt.Sprint(path, " answers ", status), func() bool {
		got, _ := s.request(http.MethodGet, path, "", "")
		return got == status
	})
}

func (s *site) login() string {
	s.Helper()
	status, fields := s.request(http.MethodPost, "/api/v1/auth/login", "", `{"username": "admin", "password": "`+password+`"}`)
	if status != http.StatusOK {
		s.Fatalf("logging in: %d %s", status, fields)
	}
	return strings.Trim(string(fields["access_token"]), `"`)
}
