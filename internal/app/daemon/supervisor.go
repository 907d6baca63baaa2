package daemon

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
)

// supervisor keeps one runner going for each source that this node owns.
type supervisor struct {
	*node
	started atomic.Bool

	mu      sync.Mutex
	running map[string]*runner
	all     sync.WaitGroup
}

// run follows this node's own copy of the store, so that mirroring goes on without a quorum. The
// archive fences a node whose copy is out of date.
func (s *supervisor) run(ctx context.Context) error {
	defer s.all.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	select {
	case <-s.watcher.tried:
	case <-ctx.Done():
	}
	for ctx.Err() == nil {
		changed := s.store.Changed()
		if err := s.store.Err(); err != nil {
			return err
		}
		if err := s.converge(ctx, s.store.Local()); err != nil {
			return err
		}
		sleep(ctx, 20*time.Millisecond) // A burst of changes needs only one more look.
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return nil
}

func (s *supervisor) converge(ctx context.Context, state *kv.State) error {
	sources, err := registry.Sources(state)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	next, unowned := map[string]*runner{}, false
	for _, source := range sources {
		owner, err := registry.GetOwner(state, source.Name)
		if unowned = unowned || owner.Node == ""; err == nil && owner.Node != s.store.ID() {
			continue
		}
		spec, specErr := registry.Spec(state, source.Name)
		if err = errors.Join(err, specErr); err != nil {
			s.Log.Error("the source cannot be served", "source", source.Name, "error", err)
			continue
		}
		next[source.Name] = s.serve(ctx, s.running[source.Name], assignment{spec, owner, registry.Retired(state, spec)})
	}
	for name, r := range s.running {
		if next[name] != r {
			r.stop()
		}
	}
	s.running = next
	s.started.CompareAndSwap(false, !unowned)
	return nil
}

// serve updates a runner, or replaces it once it has stopped.
func (s *supervisor) serve(ctx context.Context, old *runner, a assignment) *runner {
	if old != nil && old.update(a) {
		return old
	}
	r := &runner{node: s.node, assigned: a, done: make(chan struct{})}
	ctx, r.stop = context.WithCancel(ctx)
	s.all.Go(func() {
		defer close(r.done)
		if old != nil {
			<-old.done
		}
		r.run(ctx)
	})
	return r
}

// specs lists the sources that this node serves.
func (s *supervisor) specs() (specs []model.Spec) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.running {
		if a, w := r.now(); w != nil {
			specs = append(specs, a.spec)
		}
	}
	return specs
}

// mirroring reports whether some source is streaming, or none should be.
func (s *supervisor) mirroring() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	idle := s.watcher.allApplied()
	for _, r := range s.running {
		a, w := r.now()
		if w != nil && w.Ready() {
			return true
		}
		idle = idle && a.retired
	}
	return idle
}
