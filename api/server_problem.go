package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/auth/provider"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/pools"
	"github.com/pgstow/pgstow/internal/pg"
)

// problem is an RFC 9457 document.
type problem struct {
	huma.ErrorModel
	Findings model.Findings `json:"findings,omitempty" doc:"What the preflight found, each with its fix"`
	retry    time.Duration
}

func refusal(status int, detail string) *problem {
	return &problem{ErrorModel: huma.ErrorModel{Type: "about:blank", Title: http.StatusText(status), Status: status, Detail: detail}}
}

// GetHeaders is how huma learns of the headers that go with an error.
func (p *problem) GetHeaders() http.Header {
	headers := http.Header{}
	if p.retry > 0 {
		headers.Set("Retry-After", strconv.Itoa(int(math.Ceil(p.retry.Seconds()))))
	}
	if p.Status == http.StatusUnauthorized {
		headers.Set("WWW-Authenticate", `Bearer realm="pgstow"`)
	}
	return headers
}

func (p *problem) retryAfter(wait time.Duration) *problem {
	p.retry = wait
	return p
}

func (p *problem) write(w http.ResponseWriter) {
	maps.Copy(w.Header(), p.GetHeaders())
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(p) // A caller who has gone needs no answer.
}

func invalid(field, message string) error {
	p := refusal(http.StatusUnprocessableEntity, field+": "+message)
	p.Errors = []*huma.ErrorDetail{{Location: field, Message: message}}
	return p
}

func denied(message string) error   { return refusal(http.StatusForbidden, message) }
func notFound(message string) error { return refusal(http.StatusNotFound, message) }
func conflict(message string) error { return refusal(http.StatusConflict, message) }

func unavailable(message string) *problem {
	return refusal(http.StatusServiceUnavailable, message).retryAfter(2 * time.Second)
}

// explain turns any error into a problem. The text of an unexpected one goes only to the log,
// since it may hold SQL, or the names of hosts and of other tenants' tables.
func (s *Server) explain(c *call, err error) *problem {
	if p := expected(err); p != nil {
		return p
	}
	if wrong, ok := errors.AsType[*provider.AudienceError](err); ok {
		if s.limits.audienceLogs.Fail(wrong.Error()) {
			s.log.Warn("refused a token of the identity provider for its audience: check oidc.audience", "token_audience", wrong.Got, "expected", wrong.Want)
		}
		return refusal(http.StatusUnauthorized, wrong.Error())
	}
	if errors.Is(c.request.Context().Err(), context.Canceled) {
		return unavailable("the request was cancelled")
	}
	s.log.Error("request failed", "request_id", c.id, "action", c.action, "error", err)
	switch {
	case errors.Is(err, provider.ErrUnavailable):
		return unavailable(provider.ErrUnavailable.Error())
	case errors.Is(err, context.DeadlineExceeded) || pg.Code(err) == queryCanceled || pg.Contended(err):
		return unavailable("a database did not answer in time: try again, or narrow the request")
	case unreachable(err):
		return unavailable("a database is not available: try again later; the server's log has the cause under request id " + c.id)
	}
	return refusal(http.StatusInternalServerError, "the server's log has the cause under request id "+c.id)
}

const queryCanceled = "57014"

func expected(err error) *problem {
	if p, ok := errors.AsType[*problem](err); ok {
		return p
	}
	if theirs, ok := errors.AsType[*huma.ErrorModel](err); ok {
		return &problem{ErrorModel: *theirs}
	}
	if fault, ok := errors.AsType[*model.KeyError](err); ok {
		return expected(invalid(fault.Key, fault.Err.Error()))
	}
	switch {
	case errors.Is(err, kv.ErrNoQuorum):
		return unavailable("the cluster has no quorum, so the change may not have been made: bring back a majority of its nodes")
	case errors.Is(err, kv.ErrNotFound):
		return refusal(http.StatusNotFound, err.Error())
	case errors.Is(err, accounts.ErrBusy):
		return unavailable(err.Error())
	case errors.Is(err, accounts.ErrBadToken), errors.Is(err, accounts.ErrExpired), errors.Is(err, accounts.ErrBadLogin), errors.Is(err, provider.ErrRefused):
		return refusal(http.StatusUnauthorized, err.Error())
	case errors.Is(err, accounts.ErrConflict), errors.Is(err, registry.ErrConflict):
		return refusal(http.StatusConflict, strings.TrimPrefix(err.Error(), "conflict: "))
	}
	return nil
}

func unreachable(err error) bool {
	_, connect := errors.AsType[*pgconn.ConnectError](err)
	_, network := errors.AsType[net.Error](err)
	class := (pg.Code(err) + "  ")[:2]
	return connect || network || class == "08" || class == "53" || class == "57" ||
		errors.Is(err, pools.ErrUnavailable) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, pgconn.ErrConnClosed)
}

// withoutValues reshapes the errors of huma's own validation, which would echo the body with its passwords.
func withoutValues(_ huma.Context, _ string, body any) (any, error) {
	theirs, ok := body.(*huma.ErrorModel)
	if !ok {
		return body, nil
	}
	p := refusal(theirs.Status, theirs.Detail)
	for _, fault := range theirs.Errors[:min(len(theirs.Errors), 20)] {
		field := strings.TrimPrefix(strings.TrimPrefix(fault.Location, "body."), "query.")
		p.Errors = append(p.Errors, &huma.ErrorDetail{Location: field, Message: fault.Message})
	}
	if len(p.Errors) > 0 {
		p.Detail = strings.TrimPrefix(fmt.Sprintf("%s: %s", p.Errors[0].Location, p.Errors[0].Message), ": ")
	}
	return p, nil
}
