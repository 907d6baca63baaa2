package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"

	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

// settings keep fsync and synchronous_commit on for every side, and checkpoints out of the timed spans.
var settings = pgserver.Settings{
	"shared_buffers":              "1GB",
	"maintenance_work_mem":        "256MB",
	"max_wal_size":                "16GB",
	"checkpoint_timeout":          "1h",
	"wal_retrieve_retry_interval": "100ms", // A subscription's workers would otherwise start up to 5 s late.
}

// lab is the two servers that all trials share.
type lab struct {
	options
	source, archive *pgserver.Server
	templates       map[string]bool
	trials          int
}

func newLab(ctx context.Context, opts options) (*lab, error) {
	source, err := pgserver.New(ctx, pgserver.Options{Version: opts.version, Settings: settings})
	if err != nil {
		return nil, err
	}
	archive, err := pgserver.New(ctx, pgserver.Options{Version: opts.version, Settings: settings})
	if err != nil {
		return nil, errors.Join(err, source.Close())
	}
	return &lab{options: opts, source: source, archive: archive, templates: map[string]bool{}}, nil
}

func (l *lab) close() {
	if err := errors.Join(l.source.Close(), l.archive.Close()); err != nil {
		log.Print(err)
	}
}

// program finds a tool beside the servers' binaries or on the PATH. It is empty when there is none.
func (l *lab) program(name string) string {
	for _, candidate := range []string{filepath.Join(l.source.Binaries.Dir, name), name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	return ""
}

// runnable lists the lines' sides once each, less those that need a missing program.
func (l *lab) runnable(lines []Line) (sides []Side) {
	seen := map[string]bool{}
	for _, line := range lines {
		for _, side := range append([]Side{line.Of}, line.Beside...) {
			missing := slices.IndexFunc(side.Needs, func(name string) bool { return l.program(name) == "" })
			switch {
			case seen[side.Name]:
			case side.baseline && l.baseline == "":
				log.Printf("%s is left out: -baseline names no binary", side.Name)
			case missing >= 0:
				log.Printf("%s is left out: %s is not installed", side.Name, side.Needs[missing])
			default:
				sides = append(sides, side)
			}
			seen[side.Name] = true
		}
	}
	return sides
}

func (l *lab) describe(ctx context.Context) string {
	version, err := l.source.Query(ctx, "postgres", "SHOW server_version")
	if err != nil {
		version = "of unknown version"
	}
	cpu := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo") // Only Linux has it.
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); match != nil {
		cpu = string(match[1])
	}
	return fmt.Sprintf("Rounds: %d. Scale: %g. PostgreSQL %s at both ends, over loopback TCP with fsync on. %s, %d cores of %s, shared by all.",
		l.rounds, l.scale, version, runtime.GOOS, runtime.NumCPU(), cpu)
}
