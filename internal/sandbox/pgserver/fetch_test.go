package pgserver

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// linked supplies the PostgreSQL that the other tests use, without a download.
func linked(t *testing.T) (supplier, Binaries) {
	t.Helper()
	binaries, err := Find(t.Context(), 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("PGSTOW_CACHE", t.TempDir())
	return supplier{"sh", func(_ context.Context, _ int, home, _ string) error {
		return errors.Join(os.Mkdir(home, 0o700), os.Symlink(binaries.Dir, filepath.Join(home, "bin")))
	}}, binaries
}

var (
	absent  = supplier{tool: "no-such-package-manager"}
	offline = supplier{"sh", func(context.Context, int, string, string) error { return errors.New("the mirror is down") }}
)

func cached(t *testing.T) int {
	t.Helper()
	entries, err := os.ReadDir(os.Getenv("PGSTOW_CACHE"))
	if err != nil {
		t.Fatal(err)
	}
	return len(entries)
}

func TestRacingFetchesShareOneInstallationFromTheFirstSupplierThatWorks(t *testing.T) {
	working, want := linked(t)
	var racers sync.WaitGroup
	for range 4 {
		racers.Go(func() {
			if got, err := fetch(t.Context(), 0, []supplier{absent, offline, working}); err != nil || got.Version != want.Version {
				t.Errorf("got %v and %v, want version %d", got, err, want.Version)
			}
		})
	}
	racers.Wait()
	if got := cached(t); got != 2 {
		t.Errorf("the cache has %d entries, want an installation and its link", got)
	}
	if _, err := fetch(t.Context(), 0, []supplier{offline}); err != nil {
		t.Errorf("the cache was not used: %v", err)
	}
}

func TestAFailedFetchNamesEachCauseAndTheFix(t *testing.T) {
	t.Setenv("PGSTOW_CACHE", t.TempDir())
	_, err := fetch(t.Context(), 16, []supplier{absent, offline})
	for _, want := range []string{"PostgreSQL 16", "PGBIN", "no-such-package-manager", "the mirror is down"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the error lacks %q: %v", want, err)
		}
	}
	if got := cached(t); got != 0 {
		t.Errorf("%d entries are left in the cache", got)
	}
}
