package api

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgstow/pgstow/internal/history/audit"
)

const (
	eventPeriod = 500 * time.Millisecond
	// eventPatience keeps an archive that hangs from holding back the alert that says so.
	eventPatience = 2 * time.Second
	keepAlive     = 15 * time.Second
)

func (s *Server) eventRoutes() {
	route(s, op{id: "event.stream", method: http.MethodGet, path: "/events", stream: true,
		summary: "Server-sent events: alert and execution within one's rights, and audit for an admin"}, s.streamEvents)
	s.huma.OpenAPI().Paths[prefix+"/events"].Get.Responses["200"].Content = map[string]*huma.MediaType{
		"text/event-stream": {Schema: &huma.Schema{Type: huma.TypeString}},
	}
}

type eventQuery struct {
	LastID int64 `header:"Last-Event-ID" minimum:"0" doc:"The audit entry after which to go on"`
}

// follower turns what every node shares, the store and the archives, into one caller's events.
// It asks for the caller's rights anew on each round.
type follower struct {
	*Server
	call *call
	// alerts and executions hold the entity tags last seen, by id.
	alerts, executions map[string]string
	// lastAudit is negative until the end of the log has been found.
	lastAudit int64
	out       []byte
}

func (s *Server) streamEvents(ctx context.Context, c *call, in *eventQuery) (*huma.StreamResponse, error) {
	release, err := s.limits.openStream(c)
	if err != nil {
		return nil, err
	}
	f := &follower{Server: s, call: c, lastAudit: cmp.Or(in.LastID, -1)}
	return &huma.StreamResponse{Body: func(huma.Context) {
		defer release()
		c.writer.Header().Set("Content-Type", "text/event-stream")
		c.writer.Header().Set("X-Accel-Buffering", "no")
		f.follow(ctx)
	}}, nil
}

func (f *follower) follow(ctx context.Context) {
	var sent time.Time
	for {
		f.readAlerts()
		f.readArchives(ctx)
		if len(f.out) > 0 || time.Since(sent) > keepAlive {
			if _, err := f.call.writer.Write(append(f.out, ":\n\n"...)); err != nil {
				return
			}
			f.call.writer.Flush()
			f.out, sent = nil, time.Now()
		}
		select {
		case <-ctx.Done():
			return
		case <-f.stopping:
			return
		case <-time.After(eventPeriod):
		}
		if f.authenticate(ctx, f.call) != nil {
			return // The caller learns why on coming back.
		}
	}
}

func emit[T any](f *follower, event string, data T) {
	text, _ := json.Marshal(data) // The same types are the bodies of other routes.
	f.out = fmt.Appendf(f.out, "event: %s\ndata: %s\n\n", event, text)
}

// readAlerts starts with the alerts that are active, and goes on with each change.
func (f *follower) readAlerts() {
	all, err := f.alertsFor(f.call)
	if err != nil {
		return
	}
	seen := map[string]string{}
	for _, alert := range all {
		seen[alert.ID] = etag(alert)
		if seen[alert.ID] != f.alerts[alert.ID] && (f.alerts != nil || alert.Active()) {
			emit(f, "alert", alert)
		}
	}
	f.alerts = seen
}

// readArchives passes over an archive that is down: an alert tells of that.
func (f *follower) readArchives(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, eventPatience)
	defer cancel()
	found, _ := f.findExecutions(ctx, f.call, executionSearch{recent: true, limit: 1000})
	seen := map[string]string{}
	for _, e := range slices.Backward(found) {
		id := strconv.FormatInt(e.ID, 10)
		seen[id] = etag(e.Execution)
		if seen[id] != f.executions[id] && (f.executions != nil || !e.Status.Finished()) {
			emit(f, "execution", e.Execution)
		}
	}
	f.executions = seen
	if f.call.Rights.Admin() {
		f.readAudit(ctx)
	}
}

func (f *follower) readAudit(ctx context.Context) {
	if f.lastAudit < 0 {
		if last, err := f.audit.List(ctx, audit.Search{}, 0, 1); err == nil {
			f.lastAudit = append(last, audit.Entry{})[0].ID
		}
		return
	}
	entries, _ := f.audit.Following(ctx, audit.Search{}, f.lastAudit)
	for _, entry := range entries {
		f.out = fmt.Appendf(f.out, "id: %d\n", entry.ID)
		emit(f, "audit", entry)
		f.lastAudit = entry.ID
	}
}
