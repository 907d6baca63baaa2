package pgtest

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

var (
	buildLock sync.Mutex
	builds    = map[string]*pgserver.Scratch{}
)

// Binary builds pgstow with the given build tags, once for each test process, and returns its path.
func Binary(t testing.TB, tags ...string) string {
	t.Helper()
	buildLock.Lock()
	defer buildLock.Unlock()
	key := strings.Join(tags, ",")
	if builds[key] == nil {
		scratch, err := pgserver.NewScratch(t.Context())
		Must(t, err)
		Must(t, build(t.Context(), filepath.Join(scratch.Dir, "pgstow"), key))
		builds[key] = scratch
	}
	return filepath.Join(builds[key].Dir, "pgstow")
}

func build(ctx context.Context, path, tags string) error {
	cmd := exec.CommandContext(ctx, "go", "build", "-ldflags=-s -w", "-tags="+tags, "-o", path, "github.com/pgstow/pgstow/cmd/pgstow")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build pgstow: %w\n%s", err, out)
	}
	return nil
}
