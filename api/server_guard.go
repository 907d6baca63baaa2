package api

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/history/audit"
)

const (
	maxBodyBytes   = 256 << 10
	maxURLBytes    = 32 << 10
	bodyTimeout    = 30 * time.Second
	requestTimeout = time.Minute
)

// guard authenticates, rate-limits and authorizes a request, runs its handler, and writes its audit entry.
func (s *Server) guard(o op, c *call, next http.HandlerFunc) {
	c.action, c.target = o.id, strings.TrimPrefix(c.request.URL.Path, prefix)
	c.writer.Header().Set("Cache-Control", "no-store")
	if !o.stream {
		ctx, cancel := context.WithTimeout(c.request.Context(), requestTimeout)
		defer cancel()
		c.request = c.request.WithContext(ctx)
	}
	c.op, c.auditKey = o, audit.NewKey()
	c.writer.beforeStatus = c.commitEntry
	defer c.recordEntry()
	if err := s.admit(o, c); err != nil {
		p := s.explain(c, err)
		c.note("error", p.Detail)
		p.write(c.writer)
		return
	}
	if key := c.request.Header.Get("Idempotency-Key"); key != "" && o.method == http.MethodPost && !o.repeatable {
		s.runOnce(c, key, next)
		return
	}
	next(c.writer, c.request)
}

func (s *Server) admit(o op, c *call) error {
	if o.need == public && o.method == http.MethodGet {
		return nil // Probes and documents cost nothing, and must answer when all else is refused.
	}
	var authErr error
	if o.need == public {
		c.catalog, authErr = s.current(c.request.Context())
	} else {
		authErr = s.authenticate(c.request.Context(), c)
	}
	if err := cmp.Or(s.limits.admit(c), authErr); err != nil {
		return err
	}
	switch {
	case o.need == admin && !c.Rights.Can(access.Administer, access.System):
		return denied("only an admin may do this")
	case o.need == scraper && !c.Rights.Can(access.Scrape, access.System):
		return denied("this needs the metrics role")
	case c.catalog.state.Stale() && o.needsQuorum():
		return unavailable(kv.ErrNoQuorum.Error())
	case o.changes() && !c.Rights.Admin() && s.audit.Full():
		return errAuditFull
	}
	return cmp.Or(checkURL(c.request.URL), readBody(c))
}

// needsQuorum tells the routes that change something, or that show the store's own records, which
// must never go back in time. Reading the archive, and watching over it, go on without one.
func (o op) needsQuorum() bool {
	switch group, _, _ := strings.Cut(o.id, "."); group {
	case "policy", "hold", "source", "service", "user", "role", "rule", "token", "device", "scheduler":
		return true
	}
	return o.id == "me.policy" || o.method != http.MethodGet && o.id != "export.create" && o.id != "auth.verify"
}

// checkURL refuses, once for all routes, the text that PostgreSQL cannot hold.
func checkURL(u *url.URL) error {
	if len(u.Path)+len(u.RawQuery) > maxURLBytes {
		return refusal(http.StatusRequestURITooLong, "the URL is longer than 32 KiB: use fewer or shorter filters")
	}
	if !storable(u.Path) {
		return invalid("path", "it holds a NUL character, or is not UTF-8")
	}
	query, err := url.ParseQuery(strings.ReplaceAll(u.RawQuery, ";", "%3B"))
	if err != nil {
		return refusal(http.StatusBadRequest, "the query string cannot be read: write % as %25")
	}
	for name, values := range query {
		if !storable(name + " " + strings.Join(values, " ")) {
			return invalid(name, "it holds a NUL character, or is not UTF-8")
		}
	}
	u.RawQuery = strings.ReplaceAll(u.RawQuery, ";", "%3B") // Else net/url drops the filter that holds one.
	return nil
}

func storable(text string) bool { return utf8.ValidString(text) && !strings.ContainsRune(text, 0) }

func readBody(c *call) error {
	r := c.request
	if r.ContentLength == 0 {
		return nil
	}
	tooLarge := refusal(http.StatusRequestEntityTooLarge, "the body is larger than 256 KiB")
	if r.ContentLength > maxBodyBytes {
		return tooLarge
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, maxBodyBytes+1))
	switch {
	case len(body) > maxBodyBytes:
		return tooLarge
	case err != nil:
		return refusal(http.StatusBadRequest, "the body did not arrive whole within 30 seconds")
	case bytes.Contains(bytes.ReplaceAll(body, []byte(`\\`), nil), []byte(`\u0000`)):
		return invalid("body", "it holds a NUL character")
	}
	c.body = bytes.TrimPrefix(body, []byte("\uFEFF"))
	r.Body = io.NopCloser(bytes.NewReader(c.body))
	r.Header.Set("Content-Type", "application/json") // Every body is JSON, although curl -d labels it as a form.
	return nil
}

const hiddenNote = "hidden"

// hidden answers for a thing outside the caller's rights just as if it did not exist, and audits a denial.
func hidden(c *call, absent error) error {
	c.note(hiddenNote, "true")
	return absent
}
