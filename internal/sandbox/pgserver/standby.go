package pgserver

import (
	"context"
	"errors"
	"os"
	"path/filepath"
)

// Clone starts a copy of the server as it is now, like one restored from a backup: it has the same
// system identifier and no replication slots. The original restarts.
func (s *Server) Clone(ctx context.Context) (*Server, error) {
	return create(ctx, s.Binaries, s.password, func(clone *Server) error { return s.copyTo(ctx, clone) })
}

// Snapshot starts a copy of the server's disk as it is now, replication slots included. The original restarts.
func (s *Server) Snapshot(ctx context.Context) (*Server, error) {
	return create(ctx, s.Binaries, s.password, func(clone *Server) error { return s.copyDisk(ctx, clone) })
}

// Standby is a clone that streams from the server, under the application name "standby".
func (s *Server) Standby(ctx context.Context, settings Settings) (*Server, error) {
	return create(ctx, s.Binaries, s.password, func(standby *Server) error {
		if err := s.copyTo(ctx, standby); err != nil {
			return err
		}
		return errors.Join(
			standby.Configure(Settings{"primary_conninfo": s.URL("postgres") + "&application_name=standby", "wal_retrieve_retry_interval": "100ms"}),
			standby.Configure(settings),
			writeServerFile(filepath.Join(standby.DataDir(), "standby.signal"), ""),
		)
	})
}

// Promote makes a standby a primary, on a new timeline.
func (s *Server) Promote(ctx context.Context) error {
	done, err := s.Query(ctx, "postgres", "SELECT pg_promote(true, 180)")
	if err != nil {
		return err
	}
	if done != "t" {
		return errors.New("the standby was not promoted in time")
	}
	return nil
}

func (s *Server) copyDisk(ctx context.Context, clone *Server) error {
	if err := s.Stop(); err != nil {
		return err
	}
	return errors.Join(s.run(ctx, "cp", "-Rp", s.DataDir(), clone.DataDir()), s.Start(ctx))
}

func (s *Server) copyTo(ctx context.Context, clone *Server) error {
	if err := s.copyDisk(ctx, clone); err != nil {
		return err
	}
	slots, err := filepath.Glob(filepath.Join(clone.DataDir(), "pg_replslot", "*"))
	for _, slot := range slots {
		err = errors.Join(err, os.RemoveAll(slot))
	}
	return err
}
