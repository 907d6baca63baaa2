// Package alerts keeps what needs attention. Alerts live in memory and in the store, never in the
// archive, since the archive being down is one of them.
package alerts

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

// maxEvents bounds the alerts that callers of the API can cause.
const maxEvents = 1000

// Alert is a condition, and when it began and ended.
type Alert struct {
	// ID is the same whenever the same condition comes back.
	ID string `json:"id"`
	model.Alert
	// Subject is the user or the address that a security alert is about.
	Subject    string     `json:"subject,omitempty"`
	RaisedAt   time.Time  `json:"raised_at"`
	UpdatedAt  time.Time  `json:"updated_at"`
	ResolvedAt *time.Time `json:"resolved_at"`
}

// Active reports whether the alert still needs attention.
func (a Alert) Active() bool { return a.ID != "" && a.ResolvedAt == nil }

// Hub is a model.Alerts. Run shares its alerts with the other nodes, and posts them to the webhook.
type Hub struct {
	store   kv.Store
	log     *slog.Logger
	webhook webhook
	// wake asks for a save to the store, and wakePoster for a look at the deliveries.
	wake, wakePoster chan struct{}

	mu sync.Mutex
	// saved is the store's content when last read, and unsaved what this node has changed since.
	saved, unsaved map[string]Alert
	// unqueued are the deliveries that are not in the store yet, oldest first.
	unqueued []delivery
}

// New makes a hub.
func New(store kv.Store, c config.Alerts, log *slog.Logger) *Hub {
	return &Hub{
		store: store, log: log, wake: make(chan struct{}, 1), unsaved: map[string]Alert{},
		webhook: webhook{url: c.Webhook, secret: c.Secret}, wakePoster: make(chan struct{}, 1),
	}
}

func idOf(kind, source, table, subject string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q%q%q%q", kind, source, table, subject))
	return fmt.Sprintf("%x", sum[:8])
}

// Raise begins a condition, or updates one that has begun.
func (h *Hub) Raise(alert model.Alert) { h.RaiseAbout("", alert) }

// RaiseAbout reports something that a user or an address did. Nothing resolves it but time or Dismiss.
func (h *Hub) RaiseAbout(subject string, alert model.Alert) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if subject != "" && len(h.saved)+len(h.unsaved) > maxEvents {
		subject = "many"
	}
	id, now := idOf(alert.Kind, alert.Source, alert.Table, subject), time.Now().UTC()
	old := cmp.Or(h.unsaved[id], h.saved[id])
	next := Alert{ID: id, Alert: alert, Subject: subject, RaisedAt: now, UpdatedAt: now}
	if old.Active() {
		next.RaisedAt = old.RaisedAt
	}
	h.unsaved[id] = next
	if !old.Active() || old.Severity != alert.Severity {
		h.log.Warn("alert raised", "kind", alert.Kind, "source", alert.Source, "table", alert.Table, "message", alert.Message)
		h.announce("raised", next)
	}
}

// Resolve ends a condition, if it has begun.
func (h *Hub) Resolve(kind, source, table string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	id := idOf(kind, source, table, "")
	h.resolve(cmp.Or(h.unsaved[id], h.saved[id]))
}

// Dismiss ends an alert from List. A condition that lasts raises it again.
func (h *Hub) Dismiss(alert Alert) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.resolve(alert)
}

func (h *Hub) resolve(alert Alert) {
	if !alert.Active() {
		return
	}
	now := time.Now().UTC()
	alert.UpdatedAt, alert.ResolvedAt = now, &now
	h.unsaved[alert.ID] = alert
	h.log.Info("alert resolved", "kind", alert.Kind, "source", alert.Source, "table", alert.Table)
	h.announce("resolved", alert)
}

func (h *Hub) announce(event string, alert Alert) {
	h.addDelivery(event, alert)
	signal(h.wake)
	signal(h.wakePoster)
}

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
