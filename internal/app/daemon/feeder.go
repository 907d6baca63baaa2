package daemon

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

const (
	// alertUnfed is raised while the store lacks changes that this node's file has.
	alertUnfed = "config_not_applied"
	maxRetry   = 15 * time.Second
)

// feeder feeds the daemon's file until all of it is in the store.
type feeder struct {
	*node
	// tried is closed after the first feed. No worker starts before, so that a refusal changes nothing.
	tried chan struct{}

	mu sync.Mutex
	// waiting says, by source, why its changes are not in the store yet.
	waiting map[string]error
}

func (f *feeder) run(ctx context.Context, reloads <-chan *config.Config) error {
	env := f.Env
	waiting, err := env.feed(ctx, f.store)
	for errors.Is(err, kv.ErrNoQuorum) && sleep(ctx, 100*time.Millisecond) {
		waiting, err = env.feed(ctx, f.store)
	}
	if err != nil {
		return err
	}
	f.record(waiting)
	close(f.tried)
	for wait := time.Second; ; wait = min(2*wait, maxRetry) {
		var retry <-chan time.Time
		if err != nil || !f.settled() {
			retry = time.After(wait)
		}
		select {
		case <-ctx.Done():
			return nil
		case env.Config = <-reloads:
			wait = time.Second
		case <-retry:
		}
		waiting, err = env.feed(ctx, f.store)
		f.report(ctx, waiting, err)
	}
}

// report deals with a later feed. Its refusal is no reason to stop what is already running.
func (f *feeder) report(ctx context.Context, waiting map[string]error, err error) {
	switch {
	case ctx.Err() != nil:
	case err != nil:
		f.Log.Error("the configuration was not applied, and will be tried again", "error", err)
		f.alerts.Raise(model.Alert{Kind: alertUnfed, Severity: model.Error, Message: "The configuration file was not applied: " + err.Error()})
	default:
		f.alerts.Resolve(alertUnfed, "", "")
		if f.record(waiting); len(waiting) == 0 {
			f.Log.Info("the configuration's sources and policies are applied")
		}
	}
}

func (f *feeder) record(waiting map[string]error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for source := range f.waiting {
		if waiting[source] == nil {
			f.alerts.Resolve(alertUnfed, source, "")
		}
	}
	for source, err := range waiting {
		f.Log.Error("the source's changes wait for their preflight, which will be tried again", "source", source, "error", err)
		f.alerts.Raise(model.Alert{Kind: alertUnfed, Source: source, Severity: model.Error, Message: "The preflight could not run: " + err.Error()})
	}
	f.waiting = waiting
}

func (f *feeder) settled() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.waiting) == 0
}

// doubt stops deleting under stored policies that the file has since replaced.
func (f *feeder) doubt(source string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.waiting[source] != nil {
		return fmt.Errorf("the file's changes to source %s have not passed the preflight yet: see `pgstow check`", source)
	}
	return nil
}
