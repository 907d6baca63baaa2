package api

import (
	"cmp"
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/history/audit"
)

type auditQuery struct {
	page.Query
	Actor   string    `query:"actor" maxLength:"300"`
	Action  string    `query:"action" maxLength:"100" doc:"An operation's id, such as policy.update"`
	Target  string    `query:"target" maxLength:"1000"`
	Outcome string    `query:"outcome" enum:"ok,denied,failed"`
	Since   time.Time `query:"since"`
}

func (s *Server) auditRoutes() {
	route(s, op{id: "audit.list", method: http.MethodGet, path: "/audit", summary: "Who did and read what, newest first", need: admin}, s.listAudit)
}

func (s *Server) listAudit(ctx context.Context, _ *call, in *auditQuery) (*reply[list[audit.Entry]], error) {
	after, ok := in.After()
	if !ok {
		return nil, errCursor
	}
	before, err := strconv.ParseInt(cmp.Or(after, "0"), 10, 64)
	if err != nil {
		return nil, errCursor
	}
	entries, err := s.audit.List(ctx, audit.Filter{
		Actor: in.Actor, Action: in.Action, Target: in.Target, Outcome: in.Outcome, Since: in.Since, Before: before, Limit: in.Limit + 1,
	})
	return firstPage(entries, in.Query, func(e audit.Entry) string { return strconv.FormatInt(e.ID, 10) }), err
}
