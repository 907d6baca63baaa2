//go:build unix

package main

import (
	"fmt"
	"net/http"
	"os/exec"
	"regexp"
	"syscall"
	"testing"

	"github.com/pgstow/pgstow/test/pgtest"
)

// TestTheUnitReloadsAndWouldRestartACrash runs the daemon with the unit's environment and its reload command.
func TestTheUnitReloadsAndWouldRestartACrash(t *testing.T) {
	s := newSite(t)
	unit := pgtest.ReadFile(t, "../../deploy/package/pgstow.service")
	setting := func(pattern string) string {
		match := regexp.MustCompile(`(?m)^` + pattern + `$`).FindStringSubmatch(unit)
		if match == nil {
			t.Fatalf("the unit has no line like %s", pattern)
		}
		return match[1]
	}
	s.configure("{table: t}")
	run := s.command("run")
	// The shell only applies the unit's LimitCORE, and then becomes the daemon.
	run.Path, run.Args = "/bin/sh", append([]string{"sh", "-c", "ulimit -c " + setting("LimitCORE=(.*)") + ` && exec "$@"`, "sh"}, run.Args...)
	run.Env = append(run.Env, setting("Environment=(.*)"))
	pgtest.Must(t, run.Start())
	s.await("/ready", http.StatusOK)

	s.configure(aged)
	reload := exec.CommandContext(t.Context(), "/bin/sh", "-c", setting("ExecReload=/bin/sh -c '(.*)'"))
	reload.Env = []string{fmt.Sprint("MAINPID=", run.Process.Pid)}
	pgtest.Must(t, reload.Run())
	s.source.Await("SELECT id FROM t", "3")

	// Go ends on this signal as on a panic: with 2, unless the environment says otherwise.
	pgtest.Must(t, run.Process.Signal(syscall.SIGSEGV))
	if err := run.Wait(); err == nil || fmt.Sprint(run.ProcessState.ExitCode()) == setting("RestartPreventExitStatus=(.*)") {
		t.Errorf("a crash ends with %v, after which systemd would not restart it", run.ProcessState)
	}
}
