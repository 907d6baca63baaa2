// Package pgtest gives tests real PostgreSQL servers and databases, and the built pgstow binary.
//
// PGSTOW_TEST_PG chooses the major version; PGSTOW_TEST_SOURCE_PG and PGSTOW_TEST_ARCHIVE_PG
// override it for one side. No TestMain is needed: servers end with the test process.
package pgtest

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"strconv"
	"sync"
	"testing"

	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

// Settings are lines of postgresql.conf.
type Settings = pgserver.Settings

// Server is a PostgreSQL server for tests. It runs with fsync off, which survives Crash.
type Server struct{ *pgserver.Server }

const (
	sourceVersion  = "PGSTOW_TEST_SOURCE_PG"
	archiveVersion = "PGSTOW_TEST_ARCHIVE_PG"
)

var (
	sharedSource  = sync.OnceValues(func() (*pgserver.Server, error) { return start(sourceVersion, nil) })
	sharedArchive = sync.OnceValues(func() (*pgserver.Server, error) { return start(archiveVersion, nil) })
)

func start(variable string, extra Settings) (*pgserver.Server, error) {
	version, err := strconv.Atoi(cmp.Or(os.Getenv(variable), os.Getenv("PGSTOW_TEST_PG"), "0"))
	if err != nil {
		return nil, fmt.Errorf("%s and PGSTOW_TEST_PG take a major version, such as 17: %w", variable, err)
	}
	settings := Settings{"fsync": "off", "full_page_writes": "off", "shared_buffers": "64MB"}
	maps.Copy(settings, extra)
	return pgserver.New(context.Background(), pgserver.Options{Version: version, Settings: settings})
}

// Source makes an empty database on the package's shared source server.
// The options follow CREATE DATABASE, such as "ENCODING 'LATIN1'".
func Source(t testing.TB, options ...string) *DB {
	t.Helper()
	server, err := sharedSource()
	Must(t, err)
	return Server{server}.Database(t, options...)
}

// Archive makes an empty database on the package's shared archive server.
func Archive(t testing.TB, options ...string) *DB {
	t.Helper()
	server, err := sharedArchive()
	Must(t, err)
	return Server{server}.Database(t, options...)
}

// SourceServer starts a source server for one test alone. A test needs one to stop it, to change its
// settings, or to hold a writing transaction open for long, which delays every new slot on the server.
func SourceServer(t testing.TB, settings Settings) Server {
	t.Helper()
	server, err := start(sourceVersion, settings)
	return own(t, server, err)
}

// ArchiveServer starts an archive server for one test alone.
func ArchiveServer(t testing.TB, settings Settings) Server {
	t.Helper()
	server, err := start(archiveVersion, settings)
	return own(t, server, err)
}

func own(t testing.TB, server *pgserver.Server, err error) Server {
	t.Helper()
	Must(t, err)
	t.Cleanup(func() { Must(t, server.Close()) })
	return Server{server}
}

// Version is the server's major version.
func (s Server) Version() int { return s.Binaries.Version }

// Stop shuts the server down cleanly.
func (s Server) Stop(t testing.TB) { t.Helper(); Must(t, s.Server.Stop()) }

// Crash ends the server without a checkpoint.
func (s Server) Crash(t testing.TB) { t.Helper(); Must(t, s.Server.Crash()) }

// Start starts a stopped server on its old port.
func (s Server) Start(t testing.TB) { t.Helper(); Must(t, s.Server.Start(t.Context())) }

// Restart stops the server cleanly and starts it with more settings, which may be nil.
func (s Server) Restart(t testing.TB, settings Settings) {
	t.Helper()
	Must(t, s.Configure(settings))
	Must(t, s.Server.Restart(t.Context()))
}

// Clone restarts the server and starts a copy of it without slots, like one restored from a backup.
func (s Server) Clone(t testing.TB) Server {
	t.Helper()
	clone, err := s.Server.Clone(t.Context())
	return own(t, clone, err)
}

// Snapshot is Clone with the slots, like a copy of the server's disk.
func (s Server) Snapshot(t testing.TB) Server {
	t.Helper()
	clone, err := s.Server.Snapshot(t.Context())
	return own(t, clone, err)
}

// Standby restarts the server and starts a streaming standby of it.
func (s Server) Standby(t testing.TB, settings Settings) Server {
	t.Helper()
	standby, err := s.Server.Standby(t.Context(), settings)
	return own(t, standby, err)
}

// Promote makes a standby a primary.
func (s Server) Promote(t testing.TB) { t.Helper(); Must(t, s.Server.Promote(t.Context())) }
