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
	"github.com/pgstow/pgstow/internal/core/retry"
)

const (
	// alertNotApplied is raised while the store lacks changes that this node's file has.
	alertNotApplied = "config_not_applied"
)

var applyRetries = retry.Schedule{First: time.Second, Longest: 15 * time.Second}

// configWatcher applies the daemon's file to the store, at the start and at each reload, and retries until all of it is in.
type configWatcher struct {
	*node
	// tried is closed after the first attempt. No worker starts before, so that a refusal changes nothing.
	tried chan struct{}

	mu sync.Mutex
	// waiting says, by source, why its changes are not in the store yet.
	waiting map[string]error
}

func (f *configWatcher) run(ctx context.Context, reloads <-chan *config.Config) error {
	env := f.Env
	waiting, err := env.applyConfig(ctx, f.store)
	for errors.Is(err, kv.ErrNoQuorum) && sleep(ctx, 100*time.Millisecond) {
		waiting, err = env.applyConfig(ctx, f.store)
	}
	if err != nil {
		return err
	}
	f.record(waiting)
	close(f.tried)
	for pauses := applyRetries.Pauses(); ; {
		var again <-chan time.Time
		if err != nil || !f.allApplied() {
			again = time.After(pauses.NextBackOff())
		}
		select {
		case <-ctx.Done():
			return nil
		case env.Config = <-reloads:
			pauses.Reset()
		case <-again:
		}
		waiting, err = env.applyConfig(ctx, f.store)
		f.report(ctx, waiting, err)
	}
}

// report logs and alerts on a later attempt. A refusal then does not stop what is already running.
func (f *configWatcher) report(ctx context.Context, waiting map[string]error, err error) {
	switch {
	case ctx.Err() != nil:
	case err != nil:
		f.Log.Error("the configuration was not applied, and will be tried again", "error", err)
		f.alerts.Raise(model.Alert{Kind: alertNotApplied, Severity: model.Error, Message: "The configuration file was not applied: " + err.Error()})
	default:
		f.alerts.Resolve(alertNotApplied, "", "")
		if f.record(waiting); len(waiting) == 0 {
			f.Log.Info("the configuration's sources and policies are applied")
		}
	}
}

func (f *configWatcher) record(waiting map[string]error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for source := range f.waiting {
		if waiting[source] == nil {
			f.alerts.Resolve(alertNotApplied, source, "")
		}
	}
	for source, err := range waiting {
		f.Log.Error("the source's changes wait for their preflight, which will be tried again", "source", source, "error", err)
		f.alerts.Raise(model.Alert{Kind: alertNotApplied, Source: source, Severity: model.Error, Message: "The preflight could not run: " + err.Error()})
	}
	f.waiting = waiting
}

func (f *configWatcher) allApplied() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.waiting) == 0
}

// unapplied fails while the file has changes to a source that the store lacks, so that nothing is deleted under the older policies.
func (f *configWatcher) unapplied(source string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.waiting[source] != nil {
		return fmt.Errorf("the file's changes to source %s have not passed the preflight yet: see `pgstow check`", source)
	}
	return nil
}
