package alerts

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
)

const stored = kv.Table[Alert]("alert")

const (
	// shareEvery paces the saving of new wording. A beginning or an end is saved at once.
	shareEvery   = 15 * time.Second
	shareTimeout = 5 * time.Second
	// keepFor is how long a resolved alert is listed, and how long one about a subject stays active.
	keepFor = 7 * 24 * time.Hour
)

// Run works until ctx ends.
func (h *Hub) Run(ctx context.Context) {
	var posting sync.WaitGroup
	defer posting.Wait()
	if h.webhook.url != "" {
		posting.Go(func() { h.runPoster(ctx) })
	}
	defer h.saveAtStop(context.WithoutCancel(ctx))
	tick := time.NewTicker(shareEvery)
	defer tick.Stop()
	for save := true; ctx.Err() == nil; {
		changed := h.store.Changed()
		err := h.share(ctx, save)
		failed := err != nil
		if failed && ctx.Err() == nil {
			h.log.Debug("alerts are not yet shared with other nodes", "error", err)
		}
		save = true
		select {
		case <-ctx.Done():
		case <-h.wake:
		case <-tick.C:
		case <-changed:
			save = failed
		}
	}
}

func (h *Hub) saveAtStop(ctx context.Context) {
	h.mu.Lock()
	pending := len(h.unsaved)+len(h.unqueued) > 0
	h.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if pending && h.share(ctx, true) != nil {
		h.log.Warn("the latest alerts could not be saved before the stop")
	}
}

// share saves this node's alerts and their deliveries in one transaction, and reads those of the other nodes.
func (h *Hub) share(ctx context.Context, save bool) error {
	ctx, cancel := context.WithTimeout(ctx, shareTimeout)
	defer cancel()
	var batch map[string]Alert
	if save {
		h.mu.Lock()
		batch = maps.Clone(h.unsaved)
		deliveries := slices.Clone(h.unqueued)
		h.mu.Unlock()
		err := h.store.Update(ctx, func(tx *kv.Tx) error {
			h.enqueue(tx, deliveries)
			return write(tx, batch)
		})
		if err != nil {
			return err
		}
		h.dropUnqueued(deliveries...)
	}
	state, err := h.store.Read(ctx)
	if err != nil {
		return err
	}
	if queue.Count(state) > 0 {
		signal(h.wakePoster)
	}
	saved, err := read(state)
	if err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.saved = saved
	maps.DeleteFunc(h.unsaved, func(id string, alert Alert) bool { return batch[id] == alert })
	return nil
}

func write(tx *kv.Tx, batch map[string]Alert) error {
	all, err := read(tx)
	for id, alert := range all {
		if (!alert.Active() || alert.Subject != "") && time.Since(alert.UpdatedAt) > keepFor {
			stored.Delete(tx, id)
		}
	}
	for id, alert := range batch {
		stored.Put(tx, id, alert)
	}
	return err
}

func read(r kv.Reader) (map[string]Alert, error) {
	items, err := stored.List(r, "")
	all := make(map[string]Alert, len(items))
	for _, item := range items {
		all[item.Key] = item.Value
	}
	return all, err
}

// List gives the alerts of every node as a state has them, and this node's even without a quorum.
func (h *Hub) List(state *kv.State) ([]Alert, error) {
	all, err := read(state)
	h.mu.Lock()
	defer h.mu.Unlock()
	for id, alert := range h.saved { // Saved since the state was read.
		if alert.UpdatedAt.After(all[id].UpdatedAt) {
			all[id] = alert
		}
	}
	maps.Copy(all, h.unsaved)
	return slices.Collect(maps.Values(all)), err
}
