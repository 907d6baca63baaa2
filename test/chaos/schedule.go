//go:build unix

package main

import (
	"context"
	"fmt"
	"log"
	"maps"
	"slices"
	"time"
)

// fault is one kind of trouble. It heals what it broke, but need not wait for pgstow to recover.
type fault struct {
	inject func(*world, context.Context) error
	// clustered faults need more than one node.
	clustered bool
}

var faults = map[string]fault{
	"kill":            {inject: (*world).kill},
	"restart":         {inject: (*world).restart},
	"freeze":          {inject: (*world).freeze},
	"kill-owner":      {(*world).killOwner, true},
	"freeze-owner":    {(*world).freezeOwner, true},
	"partition":       {(*world).partition, true},
	"hold-partition":  {(*world).holdBehindPartition, true},
	"hold-purge":      {inject: (*world).holdDuringPurge},
	"lose-quorum":     {(*world).loseQuorum, true},
	"cut-source":      {inject: (*world).cutSource},
	"cut-archive":     {inject: (*world).cutArchive},
	"stall-archive":   {inject: (*world).stallArchive},
	"restart-source":  {inject: func(w *world, ctx context.Context) error { return w.source.Restart(ctx) }},
	"restart-archive": {inject: func(w *world, ctx context.Context) error { return w.archive.Restart(ctx) }},
	"crash-source":    {inject: func(w *world, ctx context.Context) error { return w.crash(ctx, w.source) }},
	"crash-archive":   {inject: func(w *world, ctx context.Context) error { return w.crash(ctx, w.archive) }},
	"promote":         {inject: (*world).promote},
	"lose-slot":       {inject: (*world).loseSlot},
	"damage-mirror":   {inject: (*world).damageMirror},
}

// schedule lists every kind once, in a random order, and then again until there are enough.
func (w *world) schedule() (kinds []string, err error) {
	deck := w.only
	if len(deck) == 0 {
		deck = slices.DeleteFunc(slices.Sorted(maps.Keys(faults)), func(kind string) bool { return faults[kind].clustered && w.nodes == 1 })
	}
	for _, kind := range deck {
		if faults[kind].inject == nil {
			return nil, fmt.Errorf("there is no fault %q; there are %v", kind, slices.Sorted(maps.Keys(faults)))
		}
	}
	for len(kinds) < w.faults {
		w.random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		kinds = append(kinds, deck...)
	}
	return kinds[:w.faults], nil
}

func (w *world) injectFaults(ctx context.Context) error {
	kinds, err := w.schedule()
	if err != nil {
		return err
	}
	for _, m := range w.members {
		if err := m.start(ctx); err != nil {
			return err
		}
	}
	if err := w.firstCopy(ctx); err != nil {
		return err
	}
	for i, kind := range kinds {
		log.Printf("fault %d of %d: %s", i+1, len(kinds), kind)
		if err := w.inject(ctx, faults[kind]); err != nil {
			return fmt.Errorf("fault %d, %s: %w", i+1, kind, err)
		}
	}
	return nil
}

// firstCopy kills the owner twice soon after it starts, and waits until every table has been copied.
func (w *world) firstCopy(ctx context.Context) error {
	for lease := range 2 {
		copying := noComplaint(w.archiveDB, `
			SELECT CASE WHEN count(*) = 0 THEN 'none' END FROM pgstow.mirrors, pgstow.sources WHERE state <> 'pending' AND lease > $1`, lease)
		if err := until(ctx, "the first copy is under way", copying); err != nil {
			return err
		}
		w.linger(ctx, 200*time.Millisecond)
		if err := w.bounce(ctx, w.members[min(1, w.nodes-1)], 0); err != nil {
			return err
		}
	}
	return w.closeGap(ctx)
}

// inject lets one fault in three heal fully, so that the others strike a pgstow that is still recovering.
func (w *world) inject(ctx context.Context, f fault) error {
	if w.random.IntN(4) == 0 {
		if err := w.addPartition(ctx); err != nil {
			log.Print("no partition was added: ", err)
		}
	}
	w.linger(ctx, 600*time.Millisecond)
	if err := f.inject(w, ctx); err != nil {
		return err
	}
	for _, m := range w.members {
		if !m.alive() {
			return fmt.Errorf("node %s has exited by itself", m.name)
		}
	}
	if w.random.IntN(3) == 0 {
		return w.recovered(ctx)
	}
	return nil
}

func (w *world) reportTakeovers() {
	for _, kind := range slices.Sorted(maps.Keys(w.takeovers)) {
		times := slices.Sorted(slices.Values(w.takeovers[kind]))
		log.Printf("mirroring resumed after %s, %d times: median %v, longest %v", kind, len(times), times[len(times)/2], times[len(times)-1])
	}
}
