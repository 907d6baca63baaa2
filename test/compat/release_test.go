//go:build compat

package compat

import (
	"bytes"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/test/pgtest"
)

const (
	releasedCommit = "101c37bd89443d22512a21d74300427966c42936"
	currentTree    = "../.."
)

// output runs a program in a folder, and ends the test if it fails.
func output(t *testing.T, dir, program string, args ...string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s\n%s", program, strings.Join(args, " "), err, out, &stderr)
	}
	return out
}

// releasedTree unpacks the released commit. A shallow clone lacks it: run git fetch --unshallow.
func releasedTree(t *testing.T) string {
	t.Helper()
	tree := t.TempDir()
	output(t, currentTree, "git", "archive", "--output", filepath.Join(tree, "tree.tar"), releasedCommit)
	output(t, tree, "tar", "-xf", "tree.tar")
	pgtest.Must(t, os.Remove(filepath.Join(tree, "tree.tar")))
	return tree
}

func releasedBinary(t *testing.T) string {
	t.Helper()
	tree := releasedTree(t)
	output(t, tree, "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", "pgstow", "./cmd/pgstow")
	return filepath.Join(tree, "pgstow")
}

// names is a set of things that users rely on, each described in one line.
type names map[string]bool

// remain fails for each released name that is gone, and if the release shows too few for the check to mean anything.
func remain(t *testing.T, what string, atLeast int, released, current names) {
	t.Helper()
	if len(released) < atLeast {
		t.Errorf("found only %d %s in the release, and expected at least %d", len(released), what, atLeast)
	}
	for _, name := range slices.Sorted(maps.Keys(released)) {
		if !current[name] {
			t.Errorf("gone or changed among the released %s: %s", what, name)
		}
	}
}
