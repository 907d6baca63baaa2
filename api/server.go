// Package api serves pgstow's REST API and its console.
//
// A file is named for the resource that it serves: policies*.go for /policies, and so on. The files named
// server*.go are what all routes share. A request passes through server_observe.go, server_guard.go and
// server_route.go before it reaches its handler.
package api

import (
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humachi"
	"github.com/go-chi/chi/v5"

	"github.com/pgstow/pgstow/api/console"
	"github.com/pgstow/pgstow/api/internal/certificate"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/auth/provider"
	"github.com/pgstow/pgstow/internal/control/alerts"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/audit"
	"github.com/pgstow/pgstow/internal/history/pools"
	"github.com/pgstow/pgstow/internal/history/sizes"
)

// Options are what a Server depends on. Metrics and Observe may be nil.
type Options struct {
	Config config.Server
	Store  kv.Store
	// Alerts is the hub that the workers raise theirs on. The caller runs it.
	Alerts *alerts.Hub
	Log    *slog.Logger
	// AdminPassword is the first admin's. If it is empty, a random one is written in DataDir.
	AdminPassword, DataDir string
	Version                string
	// Cluster describes the nodes, and the sources that each owns.
	Cluster func(context.Context) (model.Cluster, error)
	// Ready says why this node should get no traffic, or nil. kv.ErrNoQuorum means that it can still serve reads.
	Ready func() error
	// Metrics serves /metrics to those who may read it.
	Metrics http.Handler
	// Observe is told of every request, by its route's pattern.
	Observe func(method, route string, status int, took time.Duration)
}

// Server is one node's API.
type Server struct {
	options     Options
	store       kv.Store
	log         *slog.Logger
	router      *chi.Mux
	huma        huma.API
	certificate *certificate.Reloader
	proxies     []netip.Prefix
	limits      *limits
	provider    *provider.Provider
	archives    *pools.Set
	audit       *audit.Log

	catalog atomic.Pointer[catalog]
	caches  caches
	// adminMade is closed once the first admin exists, and stopping when the server begins to stop.
	adminMade, stopping chan struct{}
	// exportQueued wakes a maker of exports.
	exportQueued chan struct{}
	// userDeleted hooks run before an account is deleted, and stop that if they fail.
	userDeleted []func(context.Context, accounts.User) error
}

// New makes a server. It reaches no database until it serves.
func New(options Options) (*Server, error) {
	options.Config = options.Config.WithDefaults("")
	settings := options.Config
	s := &Server{
		options: options, store: audit.Audited{Store: options.Store, Stage: stageDraft}, log: options.Log, router: chi.NewRouter(),
		caches:    newCaches(),
		limits:    newLimits(settings.RateLimit, options.Alerts),
		provider:  provider.New(settings.OIDC),
		adminMade: make(chan struct{}), stopping: make(chan struct{}), exportQueued: make(chan struct{}, 1),
	}
	s.archives = pools.New(s.archiveURL)
	s.audit = audit.New(options.Store, s.archives, s.log)
	var err error
	if s.proxies, err = settings.RateLimit.Proxies(); err != nil {
		return nil, err
	}
	if settings.TLS.CertFile != "" {
		if s.certificate, err = certificate.Load(settings.TLS, s.log); err != nil {
			return nil, err
		}
	}
	s.router.Use(s.observe, s.forClientLibraries)
	s.huma = humachi.New(s.router, describe(options.Version))
	s.routes()
	return s, s.docsRoutes()
}

func (s *Server) routes() {
	s.authRoutes()
	s.oidcRoutes()
	s.meRoutes()
	s.deviceRoutes()
	s.tokenRoutes()
	s.userRoutes()
	s.roleRoutes()
	s.ruleRoutes()
	s.serviceRoutes()
	s.archiveRoutes()
	s.exportRoutes()
	s.sourceRoutes()
	s.discoveryRoutes()
	s.remarkRoutes()
	s.policyRoutes()
	s.executionRoutes()
	s.erasureRoutes()
	s.holdRoutes()
	s.schedulerRoutes()
	s.statusRoutes()
	s.eventRoutes()
	s.auditRoutes()
	s.activityRoutes()
	s.alertRoutes()
	s.systemRoutes()
	s.router.Handle("/api/*", http.HandlerFunc(s.noRoute))
	s.router.NotFound(s.noRoute)
	s.router.Get("/*", console.Handler().ServeHTTP)
	s.router.Head("/*", console.Handler().ServeHTTP)
	s.router.MethodNotAllowed(s.noRoute)
}

// background lists the jobs that run for as long as the server does.
func (s *Server) background() []func(context.Context) {
	return []func(context.Context){
		s.makeFirstAdmin,
		s.audit.Run,
		s.pruneAudit,
		s.makeExports, s.makeExports, // Two, so that a long export does not hold up all others.
		s.every(time.Hour, "prune logins and tokens", s.prune),
		s.every(sizes.Period, "sample the sizes of tables", s.sample),
	}
}
