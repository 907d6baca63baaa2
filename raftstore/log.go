package raftstore

import (
	"context"
	"io"
	"log/slog"

	"github.com/hashicorp/go-hclog"
)

// raftLogger sends Raft's messages to the debug log. It repeats itself many times a second while a
// node is down, and the store logs the changes that matter in its own words.
func raftLogger(log *slog.Logger) hclog.Logger {
	logger := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	logger.RegisterSink(raftSink{log})
	return logger
}

type raftSink struct{ log *slog.Logger }

func (r raftSink) Accept(_ string, _ hclog.Level, message string, args ...any) {
	r.log.Log(context.Background(), slog.LevelDebug, "raft: "+message, args...)
}

// warnOnce logs a lasting condition when it is first seen, not at every attempt.
func (s *Store) warnOnce(message string, err error) {
	if _, seen := s.warned.LoadOrStore(message+err.Error(), true); !seen {
		s.log.Warn(message, "error", err)
	}
}
