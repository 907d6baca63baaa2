//go:build engines

package engines

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
	"github.com/pgstow/pgstow/test/pgtest"
)

// home is where a program was installed.
func home(t *testing.T, program string) string {
	t.Helper()
	folder := filepath.Join(os.Getenv("PGSTOW_ENGINES_FOLDER"), program)
	if _, err := os.Stat(filepath.Join(folder, ".installed")); err != nil {
		t.Fatalf("%s is not installed: run make test-engines", program)
	}
	return folder
}

// chosen reports whether a program is among those to test.
func chosen(program string) bool {
	return slices.Contains(strings.Fields(os.Getenv("PGSTOW_ENGINES")), program)
}

func freePort(t *testing.T) int {
	t.Helper()
	port, err := pgserver.FreePort(t.Context())
	pgtest.Must(t, err)
	return port
}

// command has the environment of s3test: fixed credentials, and no search for a machine's role.
func command(t *testing.T, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.WaitDelay = t.TempDir(), 5*time.Second
	cmd.Env = append(os.Environ(), "TZ=UTC", "HOME="+cmd.Dir, "PYTHONDONTWRITEBYTECODE=1")
	return cmd
}

// start runs a program until the test ends, and shows the end of its output if that fails.
func start(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	log, err := os.Create(filepath.Join(cmd.Dir, "log"))
	pgtest.Must(t, err)
	if cmd.Stderr = log; cmd.Stdout == nil {
		cmd.Stdout = log
	}
	pgtest.Must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Wait() // It was killed.
		if text := pgtest.ReadFile(t, log.Name()); t.Failed() {
			t.Logf("%s said:\n%s", filepath.Base(cmd.Path), text[max(0, len(text)-3000):])
		}
		pgtest.Must(t, log.Close())
	})
}

// await allows for a Java server's start on a busy machine.
func await(t *testing.T, what string, ready func(context.Context) error) {
	t.Helper()
	schedule := retry.Schedule{First: 100 * time.Millisecond, Longest: time.Second, Patience: 8 * time.Minute}
	if err := schedule.Do(t.Context(), func(error) bool { return true }, func() error { return ready(t.Context()) }); err != nil {
		t.Fatalf("%s did not start: %v", what, err)
	}
}

func answers(address string) func(context.Context) error {
	return func(ctx context.Context) error {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address, nil)
		if err != nil {
			return err
		}
		reply, err := http.DefaultClient.Do(request)
		if err != nil {
			return err
		}
		return reply.Body.Close()
	}
}

// recipe is the first code block after a heading of the manual's page on engines.
func recipe(t *testing.T, heading string) string {
	t.Helper()
	found := regexp.MustCompile(fmt.Sprintf("(?s)# %s.*?```\\w+\n(.*?)```", heading)).FindStringSubmatch(pgtest.ReadFile(t, "../../docs/engines.md"))
	if found == nil {
		t.Fatalf("the manual has no recipe for %s", heading)
	}
	return found[1]
}
