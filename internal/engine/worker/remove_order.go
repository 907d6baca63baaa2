package worker

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/mirror"
	"github.com/pgstow/pgstow/internal/pg/catalog"
)

const (
	// maxRemovals is how many of a source's removals are under way at a time, and maxTurns how many of those are deleting.
	maxRemovals = 16
	maxTurns    = 3
	// connectionsPerTurn is the least that a removal needs of the source: one to list, one to delete, one to watch for waiting sessions.
	connectionsPerTurn = 3
)

// turns shares the source among its removals. One that has had a fair turn makes way when another waits, so a small table is soon served.
type turns struct {
	free    *semaphore.Weighted
	waiting atomic.Int32
}

func (s *session) turns() *turns {
	if s.removalTurns.Load() == nil {
		count := min(max(int64(s.source.Pool.Config().MaxConns)/connectionsPerTurn, 1), maxTurns)
		s.removalTurns.CompareAndSwap(nil, &turns{free: semaphore.NewWeighted(count)})
	}
	return s.removalTurns.Load()
}

func (t *turns) take(ctx context.Context) (end func(), err error) {
	t.waiting.Add(1)
	defer t.waiting.Add(-1)
	if err := t.free.Acquire(ctx, 1); err != nil {
		return nil, context.Cause(ctx)
	}
	return func() { t.free.Release(1) }, nil
}

func (t *turns) wanted() bool { return t.waiting.Load() > 0 }

// removalLine is the removals that have not ended. Each waits for those before it whose families are linked to its own.
type removalLine struct {
	running *semaphore.Weighted
	mu      sync.Mutex
	places  []*place
}

// place is one removal in the line.
type place struct {
	line  *removalLine
	table string
	// members holds the tables of its family, and referrers those that point at them.
	members, referrers []uint32
	after              []*place
	ended              chan struct{}
}

func newRemovalLine() *removalLine { return &removalLine{running: semaphore.NewWeighted(maxRemovals)} }

// lineUp gives each removal its place. A table's children come before it, so that one run strands nothing.
func (s *session) lineUp(ctx context.Context, line *removalLine, jobs []model.Execution) ([]*place, error) {
	if len(jobs) == 0 {
		return nil, nil
	}
	records, err := archive.Tables(ctx, s.pool, s.name())
	if err != nil {
		return nil, err
	}
	policies := make([]model.Policy, len(jobs))
	for i, job := range jobs {
		var found bool
		if policies[i], found = s.spec.Load().Policy(model.Policy{Table: job.Table}.Name()); !found {
			policies[i].Table = job.Table
		}
	}
	survey, err := mirror.Survey(ctx, s.source, policies, records)
	if err != nil {
		return nil, fmt.Errorf("put the removals in order: %w", err)
	}
	places := make([]*place, len(jobs))
	for i, f := range survey.Families {
		places[i] = newPlace(line, jobs[i].Table, f)
	}
	line.add(childrenFirst(places))
	return places, nil
}

func newPlace(line *removalLine, table string, f *catalog.Family) *place {
	p := &place{line: line, table: table, ended: make(chan struct{})}
	for _, member := range f.Members {
		p.members = append(p.members, member.OID)
	}
	for _, ref := range f.References() {
		p.referrers = append(p.referrers, ref.Child)
	}
	return p
}

func overlap(a, b []uint32) bool {
	return slices.ContainsFunc(a, func(oid uint32) bool { return slices.Contains(b, oid) })
}

// childOf reports whether p removes rows that point at the other's family: from its own table, or from a child that the other lacks.
func (p *place) childOf(other *place) bool {
	for i, oid := range p.members {
		if slices.Contains(other.referrers, oid) && (i == 0 || !slices.Contains(other.members, oid)) {
			return true
		}
	}
	return false
}

func (p *place) linkedTo(other *place) bool {
	return p.table == other.table || overlap(p.members, other.members) || p.childOf(other) || other.childOf(p)
}

// childrenFirst sorts removals. Unrelated ones, and those in a cycle, keep their order.
func childrenFirst(places []*place) (sorted []*place) {
	visited := map[*place]bool{}
	var visit func(*place)
	visit = func(parent *place) {
		if visited[parent] {
			return
		}
		visited[parent] = true
		for _, child := range places {
			if child.childOf(parent) {
				visit(child)
			}
		}
		sorted = append(sorted, parent)
	}
	for _, p := range places {
		visit(p)
	}
	return sorted
}

func (l *removalLine) add(places []*place) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range places {
		p.after = slices.DeleteFunc(slices.Clone(l.places), func(before *place) bool { return !p.linkedTo(before) })
		l.places = append(l.places, p)
	}
}

// run waits for the removals that must come first, and then does the work.
func (p *place) run(ctx context.Context, work func() error) error {
	defer p.leave()
	for _, before := range p.after {
		select {
		case <-before.ended:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	if err := p.line.running.Acquire(ctx, 1); err != nil {
		return context.Cause(ctx)
	}
	defer p.line.running.Release(1)
	return work()
}

func (p *place) leave() {
	p.line.mu.Lock()
	defer p.line.mu.Unlock()
	p.line.places, p.after = slices.DeleteFunc(p.line.places, func(other *place) bool { return other == p }), nil
	close(p.ended)
}
