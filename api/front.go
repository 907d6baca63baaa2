package api

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"
	"net/netip"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/httprate"
)

var requestID = regexp.MustCompile(`^[A-Za-z0-9._-]{1,64}$`)

// front is the first to see every request: it names it, and the last: it measures it.
func (s *Server) front(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := &call{
			id:      cmp.Or(requestID.FindString(r.Header.Get("X-Request-Id")), rand.Text()),
			address: clientAddress(r, s.proxies),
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
		defer s.survive(c)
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

// survive answers for a handler that panicked. A reply that has begun is cut, so that it cannot pass for whole.
func (s *Server) survive(c *call) {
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

// clientAddress walks X-Forwarded-For from its end, for as long as trusted proxies wrote it.
func clientAddress(r *http.Request, proxies []netip.Prefix) string {
	address := parseAddress(r.RemoteAddr)
	hops := strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")
	for _, hop := range slices.Backward(hops) {
		previous := parseAddress(strings.TrimSpace(hop))
		if !previous.IsValid() || !slices.ContainsFunc(proxies, func(p netip.Prefix) bool { return p.Contains(address) }) {
			break
		}
		address = previous
	}
	return address.String()
}

func parseAddress(text string) netip.Addr {
	address, _ := netip.ParseAddr(text)
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		address = withPort.Addr()
	}
	return address.Unmap().WithZone("")
}

// network is the address as limits count it: one IPv6 host owns a whole /64.
func (c *call) network() string { return httprate.CanonicalizeIP(c.address) }

const writeTimeout = time.Minute

// responseWriter notes the status, answers If-None-Match, and drops a caller who stops reading.
type responseWriter struct {
	http.ResponseWriter
	status int
	// cached is the request's If-None-Match.
	cached string
	// copy, when set, also receives the body.
	copy *[]byte
}

func (w *responseWriter) WriteHeader(status int) {
	if w.status != 0 {
		return
	}
	if tag := w.Header().Get("ETag"); status == http.StatusOK && tag != "" && w.cached != "" && tagListed(w.cached, tag) {
		status = http.StatusNotModified
	}
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

func (w *responseWriter) Write(data []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.status == http.StatusNotModified {
		return len(data), nil
	}
	if w.copy != nil {
		*w.copy = append(*w.copy, data...)
	}
	defer w.deadline()()
	return w.ResponseWriter.Write(data)
}

// deadline bounds one write, so that a stream may pause for as long as it needs between two.
func (w *responseWriter) deadline() (lift func()) {
	control := http.NewResponseController(w.ResponseWriter)
	_ = control.SetWriteDeadline(time.Now().Add(writeTimeout)) // Only a test's recorder has no deadlines.
	return func() { _ = control.SetWriteDeadline(time.Time{}) }
}

func (w *responseWriter) Flush() {
	w.WriteHeader(http.StatusOK)
	defer w.deadline()()
	_ = http.NewResponseController(w.ResponseWriter).Flush() // The next write reports a caller who has gone.
}

// Unwrap lets http.ResponseController reach the connection.
func (w *responseWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
