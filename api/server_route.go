package api

import (
	"context"
	"net/http"
	"reflect"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humachi"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/auth/accounts"
)

const prefix = "/api/v1"

// need is what a route asks of every caller. Rights to a table or a source are its handler's to ask for.
type need int

const (
	signedIn need = iota
	public
	admin
	scraper
)

// op describes a route.
type op struct {
	// id names it in the OpenAPI document and in the audit log.
	id, method, path, summary string
	// status is that of success. Default: 200, or 204 with no body.
	status int
	need   need
	// audited records a GET too. Other methods, and all denials, always are.
	audited bool
	// stream lifts the deadline.
	stream bool
	// repeatable marks a POST that is harmless to repeat, so that no reply is kept for its Idempotency-Key.
	repeatable bool
	// root puts the path at the root, not under /api/v1.
	root bool
}

// call is one request and its caller.
type call struct {
	// User is zero on a public route.
	User   accounts.User
	Rights access.Rights
	// catalog is the store as it was when the request came.
	catalog *catalog

	server      *Server
	request     *http.Request
	writer      *responseWriter
	body        []byte
	id, address string
	// login is the login that the caller's token belongs to, if pgstow issued it for a password.
	login string
	// device is the login, the API token or the session at the identity provider.
	device string
	// actor, action, target and detail go to the audit log.
	actor, action, target string
	detail                map[string]string
	op                    op
	auditKey              string
	// handling is set while the route's handler runs; drafted, once it has changed the store; committed, once its entry is durable.
	handling, drafted, committed bool
}

type callKey struct{}

func callOf(ctx context.Context) *call {
	c, _ := ctx.Value(callKey{}).(*call) // Background work has none.
	return c
}

// note adds a fact to the request's audit entry.
func (c *call) note(key, value string) { c.detail[key] = value }

// route registers a handler behind guard, and describes it in the OpenAPI document.
func route[I, O any](s *Server, o op, handle func(context.Context, *call, *I) (*O, error)) {
	group, _, _ := strings.Cut(o.path[1:], "/")
	operation := huma.Operation{
		OperationID: o.id, Method: o.method, Path: o.path, Summary: o.summary, DefaultStatus: o.status,
		Tags: []string{group}, BodyReadTimeout: -1, MaxBodyBytes: -1, // guard has read the body, within limits.
		Description: map[need]string{public: "Needs no token.", admin: "For an admin.", scraper: "For an admin or the metrics role."}[o.need],
		Responses: map[string]*huma.Response{"default": {Description: "A problem document", Content: map[string]*huma.MediaType{
			"application/problem+json": {Schema: s.huma.OpenAPI().Components.Schemas.Schema(reflect.TypeFor[problem](), true, "")},
		}}},
	}
	operation.Parameters = sharedParameters(o)
	if !o.root {
		operation.Path = prefix + o.path
	}
	if o.need != public {
		operation.Security = []map[string][]string{{"bearer": {}}}
	}
	operation.Middlewares = huma.Middlewares{func(ctx huma.Context, next func(huma.Context)) {
		c := callOf(ctx.Context())
		s.guard(o, c, func(w http.ResponseWriter, r *http.Request) {
			if err := checkQuery(o, ctx.Operation().Parameters, r.URL.Query()); err != nil {
				s.explain(c, err).write(w)
				return
			}
			next(humachi.NewContext(ctx.Operation(), r, w))
		})
	}}
	huma.Register(s.huma, operation, func(ctx context.Context, in *I) (*O, error) {
		c := callOf(ctx)
		c.handling = true
		out, err := handle(ctx, c, in)
		c.handling = false
		if err != nil {
			p := s.explain(c, err)
			c.note("error", p.Detail)
			return nil, p
		}
		return out, nil
	})
}
