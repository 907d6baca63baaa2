package api

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strconv"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
)

func (s *Server) createPolicy(ctx context.Context, c *call, in *body[policyKeys]) (*created[policyView], error) {
	table, err := c.newTable(in.Body.text("source"), in.Body.text("table"))
	if err != nil {
		return nil, err
	}
	old, err := c.policyOrBlank(table.String())
	if err != nil {
		return nil, err
	}
	if old.Version != 0 {
		return nil, conflict(table.String() + " already has a policy: change it with PATCH")
	}
	saved, err := s.savePolicy(ctx, c, old, old.Policy, in.Body)
	return createdAt("/policies/"+url.PathEscape(table.String()), saved), err
}

// newTable finds the table of a new policy. The source may lead the table's name, or be the caller's only one.
func (c *call) newTable(source, name string) (access.Table, error) {
	sources := c.catalog.sourcesFor(c.Rights)
	table, isFull := access.ParseFull(name)
	if !isFull || source != "" || !slices.Contains(sources, table.Source) {
		parsed, err := model.ParseTableName(name)
		if err != nil {
			return table, invalid("table", err.Error())
		}
		if source == "" && len(sources) == 1 {
			source = sources[0]
		}
		table = access.Table{Source: source, Name: parsed}
	}
	c.target = table.String()
	switch {
	case table.Source == "" && (len(sources) > 0 || c.Rights.Admin()):
		return table, invalid("source", "say which source the table is on")
	case !c.Rights.Can(access.Manage, table):
		return table, denied("none of your roles lets you manage that table")
	case !slices.Contains(sources, table.Source):
		return table, invalid("source", "there is no such source")
	}
	return table, nil
}

type policyChange struct {
	Table string `path:"table" maxLength:"800"`
	Body  policyKeys
}

func (s *Server) updatePolicy(ctx context.Context, c *call, in *policyChange) (*reply[policyView], error) {
	old, err := c.policy(in.Table)
	if err != nil {
		return nil, err
	}
	if err := unchanged(c, viewPolicy(old)); err != nil {
		return nil, err
	}
	base := old.Policy
	if c.request.Method == http.MethodPut {
		base = model.Policy{Table: old.Table}
	}
	saved, err := s.savePolicy(ctx, c, old, base, in.Body)
	return item(saved), err
}

func (s *Server) savePolicy(ctx context.Context, c *call, old registry.Policy, base model.Policy, keys policyKeys) (policyView, error) {
	next, err := keys.over(old.Source, base)
	if err != nil {
		return policyView{}, err
	}
	if err := c.maySave(ctx, old, next); err != nil {
		return policyView{}, err
	}
	// Pausing and placing a hold must work while a database is down, or the table is broken.
	if old.Version == 0 || !reflect.DeepEqual(unstopped(old.Policy), unstopped(next)) {
		if _, _, err := checkPolicy(ctx, c, old, next); err != nil {
			return policyView{}, err
		}
	}
	var saved registry.Policy
	err = s.store.Update(ctx, func(tx *kv.Tx) error {
		now, err := registry.GetPolicy(tx, old.Source, old.Name())
		if err != nil && !errors.Is(err, kv.ErrNotFound) {
			return err
		}
		if now.Version != old.Version {
			return raced(c)
		}
		saved, err = registry.PutPolicy(tx, old.Source, next, c.User.Username)
		return err
	})
	if spec, unknown := c.catalog.spec(old.Source); err == nil && unknown == nil && next.Hold && !old.Hold {
		s.awaitPurges(ctx, spec)
	}
	text, _ := json.Marshal(next) // It was made from JSON.
	c.note("policy", string(text))
	c.note("version", strconv.Itoa(saved.Version))
	return viewPolicy(saved), err
}

func unstopped(p model.Policy) model.Policy {
	p.Paused, p.Hold = false, false
	return p
}

// checkPolicy checks the caller's right to a policy's keys, and runs its preflight. It returns the spec
// that the source would have, and the warnings.
func checkPolicy(ctx context.Context, c *call, old registry.Policy, next model.Policy) (model.Spec, model.Findings, error) {
	if err := c.mayPropose(ctx, old, next); err != nil {
		return model.Spec{}, nil, err
	}
	rehearsal := c.catalog.state.Begin()
	if _, err := registry.PutPolicy(rehearsal, old.Source, next, c.User.Username); err != nil {
		return model.Spec{}, nil, err
	}
	spec, err := registry.Spec(rehearsal, old.Source)
	if err != nil {
		return spec, nil, err
	}
	spec.Earlier = nil // A preview shows what the policy does once purge_delay has passed.
	warnings, err := preflight(ctx, c, spec, next.Table)
	return spec, warnings, err
}
