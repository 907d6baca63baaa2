package alerts

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/retry"
)

// Deliveries wait in the store, so that any node can post them after a restart or a takeover. They are
// posted in order, and at least once. Without a quorum a node posts its own straight from memory.

const (
	maxQueued = 1000
	// A delivery is given up after retryFor, or once the receiver has rejected it maxRejections times.
	retryFor      = 24 * time.Hour
	maxRejections = 10
	// queueWait is how long a delivery may wait for the store before it is posted from memory.
	queueWait = 2 * time.Second
	// postLease outlasts one post.
	postLease = webhookTimeout + 2*time.Second
)

var postRetries = retry.Schedule{First: 500 * time.Millisecond, Longest: 2 * time.Minute}

type queued struct {
	Delivery delivery `json:"delivery"`
	// LeasedUntil keeps other nodes from posting it while one does.
	LeasedUntil time.Time `json:"leased_until,omitzero"`
}

// queue is keyed by delivery.key.
const queue = kv.Table[queued]("webhook_delivery")

// key sorts by the time of the event. Within one tick of the clock, raised comes before resolved.
func (d delivery) key() string {
	return fmt.Sprintf("%019d %s %s", d.Alert.UpdatedAt.UnixNano(), d.Event, d.ID)
}

// addDelivery needs h.mu.
func (h *Hub) addDelivery(event string, alert Alert) {
	switch {
	case h.webhook.url == "":
	case len(h.unqueued) >= maxQueued:
		h.logDropped(alert)
	default:
		h.unqueued = append(h.unqueued, delivery{rand.Text(), event, alert})
	}
}

func (h *Hub) logDropped(alert Alert) {
	h.log.Error("the webhook is too far behind: alert not posted", "kind", alert.Kind, "source", alert.Source)
}

func (h *Hub) enqueue(tx *kv.Tx, deliveries []delivery) {
	for _, d := range deliveries {
		if queue.Count(tx) >= maxQueued {
			h.logDropped(d.Alert)
			continue
		}
		queue.Put(tx, d.key(), queued{Delivery: d})
	}
}

func (h *Hub) dropUnqueued(done ...delivery) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.unqueued = slices.DeleteFunc(h.unqueued, func(d delivery) bool {
		return slices.ContainsFunc(done, func(other delivery) bool { return other.ID == d.ID })
	})
}

func (h *Hub) runPoster(ctx context.Context) {
	pauses, rejections := postRetries.Pauses(), 0
	for ctx.Err() == nil {
		d, inStore, wait := h.nextDelivery(ctx)
		if d.ID == "" {
			select {
			case <-ctx.Done():
			case <-h.wakePoster:
			case <-time.After(wait):
			}
			continue
		}
		err := h.webhook.post(ctx, d)
		if rejected(err) {
			rejections++
		}
		over := err == nil || rejections >= maxRejections || ctx.Err() == nil && time.Since(d.Alert.UpdatedAt) > retryFor
		h.finishPost(ctx, d, inStore, over)
		if !over {
			h.log.Warn("the webhook did not take an alert, which will be posted again", "kind", d.Alert.Kind, "error", err)
			_ = retry.Sleep(ctx, pauses.NextBackOff()) // The loop's condition sees the end.
			continue
		}
		if err != nil {
			h.log.Error("the webhook did not take an alert, which is given up", "kind", d.Alert.Kind, "source", d.Alert.Source, "error", err)
		}
		pauses.Reset()
		rejections = 0
	}
}

// nextDelivery leases the oldest delivery in the store, or else takes one that the store has not accepted.
// If there is none to post now, it says when to look again.
func (h *Hub) nextDelivery(ctx context.Context) (d delivery, inStore bool, wait time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, queueWait)
	defer cancel()
	err := h.store.Update(ctx, func(tx *kv.Tx) error {
		d, wait = delivery{}, time.Minute
		all, err := queue.List(tx, "")
		if err != nil || len(all) == 0 {
			return err
		}
		if wait = time.Until(all[0].Value.LeasedUntil); wait <= 0 {
			d = all[0].Value.Delivery
			queue.Put(tx, d.key(), queued{d, time.Now().Add(postLease)})
		}
		return nil
	})
	if err == nil && d.ID != "" {
		return d, true, 0
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if err != nil && len(h.unqueued) > 0 && time.Since(h.unqueued[0].Alert.UpdatedAt) > queueWait {
		return h.unqueued[0], false, 0
	}
	if err != nil || len(h.unqueued) > 0 {
		wait = queueWait / 2
	}
	return delivery{}, false, wait
}

// finishPost forgets a delivery that is over, or else gives up its lease.
func (h *Hub) finishPost(ctx context.Context, d delivery, inStore, over bool) {
	if !inStore {
		if over {
			h.dropUnqueued(d)
		}
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), queueWait)
	defer cancel()
	err := h.store.Update(ctx, func(tx *kv.Tx) error {
		if over {
			queue.Delete(tx, d.key())
		} else if queue.Has(tx, d.key()) {
			queue.Put(tx, d.key(), queued{Delivery: d})
		}
		return nil
	})
	if err != nil {
		h.log.Debug("an alert may be posted once more", "error", err)
	}
}
