package api

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
)

// catalog is one state of the store, with what most requests need of it decoded once.
type catalog struct {
	state    *kv.State
	sources  map[string]model.Source
	services map[string]string // by source
	// roles are as stored, and resolved as they act.
	roles, resolved map[string]access.Role
	rules           map[string]access.NamedRule
	policies        []registry.Policy
	// home is the URL of the archive that keeps what belongs to no source.
	home string
	// objectStore is nil when none is configured.
	objectStore *model.ObjectStore
}

// current reads the store: as of now with a quorum, else as this node last saw it.
func (s *Server) current(ctx context.Context) (*catalog, error) {
	state, err := s.store.Recent(ctx)
	if err != nil {
		return nil, err
	}
	if cached := s.catalog.Load(); cached != nil && cached.state.Index() == state.Index() && cached.state.Stale() == state.Stale() {
		return cached, nil
	}
	fresh, err := newCatalog(state)
	if err != nil {
		return nil, err
	}
	s.catalog.Store(fresh)
	return fresh, nil
}

func newCatalog(state *kv.State) (*catalog, error) {
	sources, err1 := registry.Sources(state)
	roles, err2 := accounts.Roles.List(state, "")
	policies, err3 := registry.Policies(state, "")
	defaults, err4 := registry.GetDefaults(state)
	rules, err5 := accounts.Rules.List(state, "")
	c := &catalog{
		state: state, policies: policies, home: defaults.Archive, objectStore: defaults.ObjectStore,
		sources: map[string]model.Source{}, services: map[string]string{},
		roles: map[string]access.Role{}, resolved: map[string]access.Role{}, rules: map[string]access.NamedRule{},
	}
	for _, source := range sources {
		source.Archive = cmp.Or(source.Archive, defaults.Archive)
		c.sources[source.Name], c.services[source.Name] = source.Source, source.Service
		c.home = cmp.Or(c.home, source.Archive)
	}
	for _, rule := range rules {
		c.rules[rule.Key] = rule.Value
	}
	for _, role := range roles {
		c.roles[role.Key], c.resolved[role.Key] = role.Value, role.Value.Resolve(c.rules, c.services)
	}
	return c, errors.Join(err1, err2, err3, err4, err5)
}

// rightsOf is what a user may do now: nothing, if they are inactive.
func (c *catalog) rightsOf(user accounts.User) access.Rights {
	if !user.Active {
		return access.Rights{}
	}
	return access.NewRights(user.Roles, c.resolved, c.services)
}

// spec is all that a worker would need for a source.
func (c *catalog) spec(source string) (model.Spec, error) { return registry.Spec(c.state, source) }

// sourcesFor lists, by name, the sources that rights let one know of.
func (c *catalog) sourcesFor(rights access.Rights) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(c.sources)), func(name string) bool {
		return !rights.Can(access.See, access.Table{Source: name})
	})
}

// archiveURL finds a source's archive, or the home archive if source is empty.
func (s *Server) archiveURL(ctx context.Context, source string) (string, error) {
	var known *catalog
	if c := callOf(ctx); c != nil {
		known = c.catalog
	}
	if known == nil {
		var err error
		if known, err = s.current(ctx); err != nil {
			return "", err
		}
	}
	if source == "" {
		return known.home, nil
	}
	if found, ok := known.sources[source]; ok {
		return found.Archive, nil
	}
	return "", notFound("there is no source named " + source)
}
