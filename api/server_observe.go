package api

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"
	"regexp"
	"runtime/debug"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/httprate"

	"github.com/pgstow/pgstow/api/internal/clientaddr"
)

var requestID = regexp.MustCompile(`^[A-Za-z0-9._-]{1,64}$`)

// observe gives each request an id, and records its duration and status.
func (s *Server) observe(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := &call{
			server:  s,
			id:      cmp.Or(requestID.FindString(r.Header.Get("X-Request-Id")), rand.Text()),
			address: clientaddr.Of(r, s.proxies),
			detail:  map[string]string{},
			writer:  &responseWriter{ResponseWriter: w},
		}
		c.request = r.WithContext(context.WithValue(r.Context(), callKey{}, c))
		if r.Method == http.MethodGet {
			c.writer.cached = r.Header.Get("If-None-Match")
		}
		if r.Method == http.MethodHead && (r.URL.Path == "/health" || r.URL.Path == "/ready") {
			chi.RouteContext(r.Context()).RouteMethod = http.MethodGet // Some load balancers probe with HEAD.
		}
		w.Header().Set("X-Request-Id", c.id)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "no-referrer")
		defer s.measure(c, time.Now())
		defer s.recoverPanic(c)
		next.ServeHTTP(c.writer, c.request)
	})
}

func (s *Server) measure(c *call, start time.Time) {
	method, pattern := c.request.Method, chi.RouteContext(c.request.Context()).RoutePattern()
	if c.action == "" {
		method, pattern = "other", "other" // A stranger must not be able to invent labels.
	}
	s.log.Debug("request", "request_id", c.id, "method", method, "route", pattern, "status", c.writer.status, "took", time.Since(start))
	if s.options.Observe != nil {
		s.options.Observe(method, pattern, cmp.Or(c.writer.status, http.StatusOK), time.Since(start))
	}
}

// recoverPanic answers for a handler that panicked. A reply that has begun is cut, so that the client does not take it for complete.
func (s *Server) recoverPanic(c *call) {
	cause := recover()
	if cause == nil {
		return
	}
	if cause != http.ErrAbortHandler { //nolint:errorlint // net/http compares it in this way.
		s.log.Error("request panicked", "request_id", c.id, "panic", cause, "stack", string(debug.Stack()))
		if c.writer.status == 0 {
			refusal(http.StatusInternalServerError, "the server's log has the cause under request id "+c.id).write(c.writer)
			return
		}
	}
	panic(http.ErrAbortHandler)
}

// network is the address as limits count it: one IPv6 host owns a whole /64.
func (c *call) network() string { return httprate.CanonicalizeIP(c.address) }
