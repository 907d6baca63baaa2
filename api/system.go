package api

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/go-chi/chi/v5"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

func (s *Server) systemRoutes() {
	for suffix, root := range map[string]bool{"": true, ".v1": false} {
		route(s, op{id: "health" + suffix, method: http.MethodGet, path: "/health", summary: "Whether the process is alive", need: public, root: root}, s.health)
		route(s, op{id: "ready" + suffix, method: http.MethodGet, path: "/ready", summary: "Whether this node should get traffic", need: public, root: root}, s.ready)
		route(s, op{id: "ready_for_reads" + suffix, method: http.MethodGet, path: "/ready/reads", need: public, root: root,
			summary: "Whether this node can serve the archive, with or without a quorum"}, s.readyForReads)
		route(s, op{id: "metrics" + suffix, method: http.MethodGet, path: "/metrics", summary: "Prometheus metrics", need: scraper, root: root}, s.metrics)
	}
	route(s, op{id: "system.cluster", method: http.MethodGet, path: "/system/cluster", summary: "The nodes, and the sources that each serves", need: admin},
		func(ctx context.Context, _ *call, _ *nothing) (*reply[model.Cluster], error) {
			cluster, err := s.options.Cluster(ctx)
			return item(cluster), err
		})
	route(s, op{id: "system.rotate_key", method: http.MethodPost, path: "/system/keys/rotate", summary: "Sign access tokens with a new key", need: admin}, s.rotateKey)
}

type healthView struct {
	Status string `json:"status"`
}

func (s *Server) health(context.Context, *call, *nothing) (*body[healthView], error) {
	return &body[healthView]{healthView{"ok"}}, nil
}

func (s *Server) ready(context.Context, *call, *nothing) (*body[healthView], error) {
	select {
	case <-s.adminMade:
	default:
		return nil, unavailable("the first admin is not made yet")
	}
	if err := s.options.Ready(); err != nil {
		s.log.Debug("not ready", "error", err) // Anyone may ask, and the reason may name a source.
		return nil, unavailable("this node is not ready: pgstow status and pgstow cluster status say why")
	}
	return &body[healthView]{healthView{"ready"}}, nil
}

func (s *Server) readyForReads(ctx context.Context, c *call, in *nothing) (*body[healthView], error) {
	if errors.Is(s.options.Ready(), kv.ErrNoQuorum) {
		return &body[healthView]{healthView{"reads_only"}}, nil
	}
	return s.ready(ctx, c, in)
}

func (s *Server) metrics(_ context.Context, c *call, _ *nothing) (*huma.StreamResponse, error) {
	if s.options.Metrics == nil {
		return nil, notFound("this server keeps no metrics")
	}
	return &huma.StreamResponse{Body: func(huma.Context) { s.options.Metrics.ServeHTTP(c.writer, c.request) }}, nil
}

type rotateRequest struct {
	Revoke bool `json:"revoke,omitempty" doc:"Also refuse, at once, every access token signed so far"`
}

type keyView struct {
	ID string `json:"kid"`
}

func (s *Server) rotateKey(ctx context.Context, _ *call, in *body[*rotateRequest]) (*body[keyView], error) {
	var out body[keyView]
	return &out, s.store.Update(ctx, func(tx *kv.Tx) (err error) {
		out.Body.ID, err = accounts.RotateKey(tx, in.Body != nil && in.Body.Revoke)
		return err
	})
}

// noRoute answers, as a problem document, for a path or a method that does not exist.
func (s *Server) noRoute(w http.ResponseWriter, r *http.Request) {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
		if pattern := s.router.Find(chi.NewRouteContext(), method, r.URL.EscapedPath()); pattern != "" && !strings.HasSuffix(pattern, "*") {
			allowed = append(allowed, method)
		}
	}
	if len(allowed) == 0 {
		refusal(http.StatusNotFound, "there is no such route: /docs lists them").write(w)
		return
	}
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	refusal(http.StatusMethodNotAllowed, "this route takes "+strings.Join(allowed, ", ")).write(w)
}
