// Package pgserver runs throwaway PostgreSQL servers on loopback, for tests, the demo and benchmarks.
// A server and its files go when it is closed, or when the process that started it ends.
package pgserver

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// Settings are lines of postgresql.conf.
type Settings map[string]string

// Options describe a server. The zero value is a durable one that is ready for logical replication.
type Options struct {
	Version  int      // the major version; 0 lets Find choose
	Settings Settings // override the defaults
	InitDB   []string // more arguments for initdb
	Password string   // for the user postgres; without one, every local connection is trusted
}

var defaults = Settings{
	"listen_addresses":           "127.0.0.1",
	"unix_socket_directories":    "",
	"wal_level":                  "logical",
	"max_replication_slots":      "100",
	"max_wal_senders":            "50",
	"max_connections":            "200",
	"timezone":                   "UTC",
	"dynamic_shared_memory_type": "mmap", // A container's /dev/shm is small, and a crash would litter it.
}

// Server is one PostgreSQL server. Its superuser is postgres.
type Server struct {
	Binaries Binaries
	Port     int

	password string
	scratch  *Scratch
	process  *os.Process
	exited   chan struct{}
}

// New makes a server and starts it. The server outlives ctx.
func New(ctx context.Context, opts Options) (*Server, error) {
	binaries, err := Find(ctx, opts.Version)
	if err != nil {
		return nil, err
	}
	return create(ctx, binaries, opts.Password, func(s *Server) error { return s.initialize(ctx, opts) })
}

// create makes a server's folder, has fill put a data directory in it, and starts it on a free port.
func create(ctx context.Context, binaries Binaries, password string, fill func(*Server) error) (*Server, error) {
	scratch, err := NewScratch(ctx)
	if err != nil {
		return nil, err
	}
	s := &Server{Binaries: binaries, password: password, scratch: scratch}
	if err := giveToServerUser(scratch.Dir); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if err := fill(s); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if err := s.startOnFreePort(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Server) initialize(ctx context.Context, opts Options) error {
	args := []string{"-D", s.DataDir(), "-U", "postgres", "-E", "UTF8", "--locale=C", "--no-sync", "--auth=trust"}
	if s.password != "" {
		file := filepath.Join(s.scratch.Dir, "password")
		if err := writeServerFile(file, s.password); err != nil {
			return err
		}
		args = append(args[:len(args)-1], "--auth=scram-sha-256", "--pwfile="+file)
	}
	if err := s.run(ctx, filepath.Join(s.Binaries.Dir, "initdb"), append(args, opts.InitDB...)...); err != nil {
		return err
	}
	settings := maps.Clone(defaults)
	maps.Copy(settings, opts.Settings)
	return s.Configure(settings)
}

// Configure adds to postgresql.conf. The settings apply at the next start or reload.
func (s *Server) Configure(settings Settings) error {
	path := filepath.Join(s.DataDir(), "postgresql.conf")
	conf, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	escape := strings.NewReplacer(`'`, `''`, `\`, `\\`)
	for name, value := range settings {
		conf = fmt.Appendf(conf, "%s = '%s'\n", name, escape.Replace(value))
	}
	return writeServerFile(path, string(conf))
}

// DataDir is the server's data directory.
func (s *Server) DataDir() string { return filepath.Join(s.scratch.Dir, "data") }

// Pid is the id of the server's main process, or 0 while it is stopped.
func (s *Server) Pid() int {
	if s.process == nil {
		return 0
	}
	return s.process.Pid
}

// Addr is the server's host and port.
func (s *Server) Addr() string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(s.Port)) }

// URL connects to a database as the superuser.
func (s *Server) URL(database string) string {
	user := url.User("postgres")
	if s.password != "" {
		user = url.UserPassword("postgres", s.password)
	}
	return (&url.URL{Scheme: "postgres", User: user, Host: s.Addr(), Path: "/" + database, RawQuery: "sslmode=disable"}).String()
}

// Query runs statements on a new connection, as one transaction unless they say otherwise.
// It returns their rows as psql -At prints them.
func (s *Server) Query(ctx context.Context, database, sql string) (string, error) {
	conn, err := pgconn.Connect(ctx, s.URL(database))
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx)
	results, err := conn.Exec(ctx, sql).ReadAll()
	return Print(results...), err
}

// Print formats results in text form as psql -At does: a line a row, "|" between fields, NULL as nothing.
func Print(results ...*pgconn.Result) string {
	var lines []string
	for _, result := range results {
		for _, row := range result.Rows {
			fields := make([]string, len(row))
			for i, field := range row {
				fields[i] = string(field)
			}
			lines = append(lines, strings.Join(fields, "|"))
		}
	}
	return strings.Join(lines, "\n")
}

// Close ends the server and removes its files.
func (s *Server) Close() error { return errors.Join(s.Crash(), s.scratch.Close()) }

func (s *Server) command(ctx context.Context, program string, args ...string) (*exec.Cmd, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = s.scratch.Dir
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "LC_ALL=C"} // The caller's PG* variables must not reach the server.
	return cmd, asServerUser(cmd)
}

func (s *Server) run(ctx context.Context, program string, args ...string) error {
	cmd, err := s.command(ctx, program, args...)
	if err != nil {
		return err
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", filepath.Base(program), err, out)
	}
	return nil
}

func writeServerFile(path, text string) error {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		return err
	}
	return giveToServerUser(path)
}
