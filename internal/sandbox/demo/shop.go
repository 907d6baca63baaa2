package demo

import (
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"text/template"

	"github.com/pgstow/pgstow/internal/sandbox/daemonproc"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

var (
	//go:embed shop.sql
	shopSQL string
	//go:embed pgstow.yaml
	configText string
)

// The databases' names.
const (
	SourceDB  = "shop"
	ArchiveDB = "history"
)

// Shop is two throwaway servers, sample data in one, and a daemon between them.
type Shop struct {
	Source, Archive *pgserver.Server
	Daemon          *daemonproc.Daemon
	Config, Log     string // paths

	// written sums up every row ever committed to each table, without asking pgstow.
	written map[string]tally
	closers []func() error
}

// Open starts the servers, loads three years of orders, and starts the daemon. Port 0 is any free one.
func Open(ctx context.Context, binary string, port, orders int) (_ *Shop, err error) {
	s := &Shop{written: map[string]tally{}}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.Close())
		}
	}()
	if s.Source, err = s.server(ctx, SourceDB); err != nil {
		return nil, err
	}
	if s.Archive, err = s.server(ctx, ArchiveDB); err != nil {
		return nil, err
	}
	if _, err := s.Source.Query(ctx, SourceDB, shopSQL); err != nil {
		return nil, err
	}
	if err := s.write(ctx, fmt.Sprintf("SELECT trade(%d, '3 years', '0'); ANALYZE", orders)); err != nil {
		return nil, err
	}
	if port == 0 {
		if port, err = pgserver.FreePort(ctx); err != nil {
			return nil, err
		}
	}
	return s, s.startDaemon(ctx, binary, fmt.Sprintf("127.0.0.1:%d", port))
}

// server has a password, because other users of the machine can reach loopback too.
func (s *Shop) server(ctx context.Context, database string) (*pgserver.Server, error) {
	server, err := pgserver.New(ctx, pgserver.Options{
		Password: rand.Text()[:16],
		InitDB:   []string{"--data-checksums"},
		// Frequent statistics keep the console's row estimates close.
		Settings: pgserver.Settings{"max_slot_wal_keep_size": "1GB", "autovacuum_naptime": "2s"},
	})
	if err != nil {
		return nil, err
	}
	s.closers = append(s.closers, server.Close)
	_, err = server.Query(ctx, "postgres", "CREATE DATABASE "+database)
	return server, err
}

func (s *Shop) startDaemon(ctx context.Context, binary, listen string) error {
	scratch, err := pgserver.NewScratch(ctx)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, scratch.Close)
	s.Config, s.Log = filepath.Join(scratch.Dir, "pgstow.yaml"), filepath.Join(scratch.Dir, "pgstow.log")
	if err := s.writeConfig(listen); err != nil {
		return err
	}
	log, err := os.Create(s.Log)
	if err != nil {
		return err
	}
	defer log.Close()
	if s.Daemon, err = daemonproc.Start(ctx, daemonproc.Options{Binary: binary, Config: s.Config, Listen: listen, Log: log}); err != nil {
		return s.withLog(err)
	}
	s.closers = append(s.closers, s.Daemon.Stop)
	return nil
}

func (s *Shop) writeConfig(listen string) error {
	config, err := template.New("config").Parse(configText)
	if err != nil {
		return err
	}
	file, err := os.Create(s.Config)
	if err != nil {
		return err
	}
	values := map[string]string{"Listen": listen, "Source": s.Source.URL(SourceDB), "Archive": s.Archive.URL(ArchiveDB)}
	return errors.Join(config.Execute(file, values), file.Close())
}

// withLog adds the daemon's log to an error, since the file is about to go.
func (s *Shop) withLog(err error) error {
	log, _ := os.ReadFile(s.Log) // Without it the error still stands.
	return fmt.Errorf("%w\nThe daemon's log:\n%s", err, log)
}

// Close stops everything and removes its files.
func (s *Shop) Close() (err error) {
	for len(s.closers) > 0 {
		last := len(s.closers) - 1
		err = errors.Join(err, s.closers[last]())
		s.closers = s.closers[:last]
	}
	return err
}
