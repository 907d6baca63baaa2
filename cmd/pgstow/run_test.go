//go:build unix

package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgstow/pgstow/test/pgtest"
)

func TestCommandsWorkBesideTheDaemon(t *testing.T) {
	s := newSite(t)
	s.top = "log: {format: json}"
	s.configure(aged)
	daemon := s.start()
	s.await("/ready", http.StatusOK)
	s.source.Await("SELECT id FROM t", "3")
	s.expect(2, "already running", "once")
	s.expect(2, "already running", "run")
	s.expect(2, "stop the daemon", "teardown", "--source", "app", "--yes")
	s.expect(0, "passed", "check")
	s.expect(0, `"running": true`, "status", "--json")
	s.expect(0, "verify +succeeded", "verify")
	s.expect(0, "restore +succeeded +1 ", "restore", "--table", "t", "--where", "id = 1")
	s.expect(0, "local .*leader .*app", "cluster", "status")

	token := s.login()
	s.expect(0, "PGSTOW_ADMIN_PASSWORD", "reset-admin")
	if status, _ := s.request(http.MethodGet, "/api/v1/me", token, ""); status != http.StatusUnauthorized {
		t.Errorf("a login from before the reset gets %d", status)
	}

	s.source.Exec("CREATE TABLE u (id int PRIMARY KEY); INSERT INTO u VALUES (7)")
	s.configure(aged, "{table: u}")
	_ = daemon.cmd.Process.Signal(syscall.SIGHUP) // The wait below fails if it was not delivered.
	s.archive.Await("SELECT id FROM app.u", "7")
	daemon.stop()
	for line := range strings.Lines(daemon.log.String()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("this log line is not JSON: %s", line)
		}
	}
}

func TestTheDaemonWaitsForItsArchive(t *testing.T) {
	s := newSite(t)
	server := pgtest.ArchiveServer(t, nil)
	s.archiveURL = server.URL("postgres")
	server.Stop(t)
	s.configure(aged)
	daemon := s.start()
	s.await("/health", http.StatusOK)
	s.await("/ready", http.StatusServiceUnavailable)
	s.expect(1, "archive", "check")
	s.untouched()
	server.Start(t)
	s.source.Await("SELECT id FROM t", "3")
	daemon.stop()
}

func TestABackupBringsBackAnAPIEditThatARestartKeeps(t *testing.T) {
	s := newSite(t)
	daemon := s.start()
	s.await("/ready", http.StatusOK)
	if status, fields := s.request(http.MethodPatch, "/api/v1/policies/t", s.login(), `{"hold": true}`); status != http.StatusOK {
		t.Fatalf("setting a hold: %d %s", status, fields)
	}
	backup := filepath.Join(t.TempDir(), "store.backup")
	s.expect(0, "Wrote", "cluster", "backup", backup)
	s.expect(2, "stop the daemon", "cluster", "restore", backup, "--yes")
	daemon.stop()

	s.top = "data_dir: another"
	s.configure(aged)
	s.expect(2, "damaged", "cluster", "restore", s.path(), "--yes")
	s.expect(0, "Restored", "cluster", "restore", backup, "--yes")
	s.expect(0, "(?s)archive +held.*legal hold", "once")
}

func TestANodeGrowsIntoAClusterThatHandsOverAndNeedsAQuorum(t *testing.T) {
	first := newSite(t)
	first.expect(0, "", "once")
	peers := []string{address(t), address(t), address(t)}
	var nodes []*running
	for i, peer := range peers {
		s := *first
		if i > 0 {
			s.dir, s.api = t.TempDir(), address(t)
		}
		s.top = fmt.Sprintf("    node: n1\ncluster: {node: n%d, listen: %q, peers: [%s], secret: %s}", i, peer, strings.Join(peers, ", "), password)
		s.configure(aged)
		nodes = append(nodes, s.start())
	}
	for _, node := range nodes {
		node.await("/ready", http.StatusOK)
	}
	owns := func(name string) {
		t.Helper()
		pgtest.Eventually(t, name+" owns the source", func() bool {
			text, _ := nodes[2].command("cluster", "status").Output()
			_, line, _ := strings.Cut(string(text), "\n"+name)
			line, _, _ = strings.Cut(line, "\n")
			return strings.HasSuffix(line, " app")
		})
	}
	owns("n1")
	token := nodes[2].login()
	nodes[1].stop()
	owns("n0")
	first.source.Exec("INSERT INTO t VALUES (4, '2001-01-01')")
	first.archive.Await("SELECT _stow_state FROM app.t WHERE id = 4", "archived")
	nodes[1].expect(0, "verify +succeeded", "verify")

	nodes[2].stop()
	if status, _ := nodes[0].request(http.MethodPatch, "/api/v1/policies/t", token, `{"paused": true}`); status != http.StatusServiceUnavailable {
		t.Errorf("a write without a quorum gets %d", status)
	}
	first.source.Exec("INSERT INTO t VALUES (5, '2001-01-01')")
	first.archive.Await("SELECT _stow_state FROM app.t WHERE id = 5", "live")
	first.archive.Await("SELECT count(*) > 0 FROM pgstow.executions WHERE status = 'held'", "t")
	nodes[0].expect(1, "no leader", "cluster", "status")
	nodes[0].await("/ready", http.StatusServiceUnavailable)
	nodes[0].await("/ready/reads", http.StatusOK)
	if status, _ := nodes[0].request(http.MethodGet, "/api/v1/archives/t", token, ""); status != http.StatusOK {
		t.Errorf("a read without a quorum gets %d", status)
	}
	nodes[0].stop()
	nodes[0].expect(0, "verify +succeeded", "verify")

	nodes[0].expect(0, "Recovered", "cluster", "recover", "--yes")
	nodes[1].expect(0, "asks to join", "cluster", "join", "--discard")
	nodes[0].start()
	nodes[1].start().await("/ready", http.StatusOK)
	first.source.Await("SELECT id FROM t", "3")
}
