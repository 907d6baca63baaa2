// Package daemon runs pgstow: it applies the file to the store, starts one worker for each source that
// this node owns, and lets commands work with or without a running daemon.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/raftstore"
)

// Env is what every command works with.
type Env struct {
	Config   *config.Config
	Log      *slog.Logger
	Progress model.Progress
	Version  string
}

// RefusalError means that a command was turned down before it changed any database.
type RefusalError struct{ Err error }

func (r RefusalError) Error() string { return r.Err.Error() }

func (r RefusalError) Unwrap() error { return r.Err }

// Refuse makes a RefusalError.
func Refuse(format string, args ...any) error { return RefusalError{fmt.Errorf(format, args...)} }

// open starts this node's store.
func (e Env) open(lead func(context.Context, *raftstore.Store, []model.Node) error) (*raftstore.Store, error) {
	options := raftstore.Options{Dir: e.Config.DataDir, Log: e.Log, Lead: lead}
	if c := e.Config.Cluster; c != nil {
		options.Name, options.Listen, options.Advertise, options.Peers, options.Secret = c.Node, c.Listen, c.Advertise, c.Peers, c.Secret
		if len(c.Secret) < 16 {
			e.Log.Warn("cluster.secret is short enough to be guessed: use the output of `openssl rand -hex 32`")
		}
	}
	store, err := raftstore.Open(options)
	if errors.Is(err, raftstore.ErrInUse) {
		return nil, Refuse("%w: a daemon, or another `once`, is already running; stop it or wait for it", err)
	} else if err != nil {
		return nil, RefusalError{err}
	}
	return store, nil
}

func (e Env) workerOptions(spec model.Spec, control worker.Control, cluster string, epoch int64) worker.Options {
	return worker.Options{
		Spec: spec, Control: control, ClusterID: cluster, Epoch: epoch, Log: e.Log.With("source", spec.Source.Name), Progress: e.Progress,
		MaxLag: e.Config.Alerts.MaxLag.Value(), MaxWALHeld: e.Config.Alerts.MaxWALHeld.Bytes(),
	}
}

// sleep reports false if ctx ended first.
func sleep(ctx context.Context, d time.Duration) bool {
	return retry.Sleep(ctx, d) == nil
}
