package pgserver

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
)

// The oldest supported major version, and the one taken from conda-forge when none is asked for or installed.
const (
	oldestVersion  = 14
	defaultVersion = 17
)

// Binaries is a PostgreSQL installation.
type Binaries struct {
	Dir     string // holds initdb and postgres
	Version int    // the major version
}

// Find locates PostgreSQL of a major version, and fetches it when it is not installed.
// Version 0 takes $PGBIN, else the newest one installed, else a fetched one.
func Find(ctx context.Context, version int) (Binaries, error) {
	if dir := os.Getenv("PGBIN"); dir != "" {
		chosen, err := inspect(ctx, dir)
		if err != nil {
			return Binaries{}, fmt.Errorf("PGBIN must name the folder with initdb and postgres: %w", err)
		}
		if version == 0 || version == chosen.Version {
			return chosen, nil
		}
	}
	if found, ok := installed(ctx, version); ok {
		return found, nil
	}
	return fetch(ctx, version, suppliers)
}

func installed(ctx context.Context, version int) (Binaries, bool) {
	var best Binaries
	for _, dir := range usualFolders() {
		found, err := inspect(ctx, dir)
		if err == nil && found.Version > best.Version && (version == 0 || version == found.Version) {
			best = found
		}
	}
	return best, best.Version >= oldestVersion
}

func usualFolders() []string {
	var dirs []string
	for _, pattern := range []string{
		"/usr/lib/postgresql/*/bin", "/usr/pgsql-*/bin", "/usr/local/pgsql/bin",
		"/opt/homebrew/opt/postgresql*/bin", "/usr/local/opt/postgresql*/bin",
	} {
		matches, _ := filepath.Glob(pattern) // The patterns are well formed.
		dirs = append(dirs, matches...)
	}
	if initdb, err := exec.LookPath("initdb"); err == nil {
		dirs = append(dirs, filepath.Dir(initdb))
	}
	return dirs
}

var versionBanner = regexp.MustCompile(`\(PostgreSQL\) (\d+)`)

func inspect(ctx context.Context, dir string) (Binaries, error) {
	if _, err := os.Stat(filepath.Join(dir, "initdb")); err != nil {
		return Binaries{}, err
	}
	banner, err := exec.CommandContext(ctx, filepath.Join(dir, "postgres"), "--version").CombinedOutput()
	match := versionBanner.FindSubmatch(banner)
	if err != nil {
		return Binaries{}, fmt.Errorf("run postgres in %s: %w: %s", dir, err, banner)
	}
	if match == nil {
		return Binaries{}, fmt.Errorf("postgres in %s gives no version: %s", dir, banner)
	}
	version, err := strconv.Atoi(string(match[1]))
	return Binaries{Dir: dir, Version: version}, err
}
