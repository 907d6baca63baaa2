package api

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
)

func (s *Server) policyRoutes() {
	const one = "/policies/{table}"
	route(s, op{id: "policy.list", method: http.MethodGet, path: "/policies", summary: "List the policies that one manages"}, listPolicies)
	route(s, op{id: "policy.create", method: http.MethodPost, path: "/policies", summary: "Add a policy that passes the preflight", status: http.StatusCreated}, s.createPolicy)
	route(s, op{id: "policy.get", method: http.MethodGet, path: one, summary: "Read a policy"},
		func(_ context.Context, c *call, in *tablePath) (*reply[policyView], error) {
			policy, err := c.policy(in.Table)
			return item(viewPolicy(policy)), err
		})
	route(s, op{id: "policy.replace", method: http.MethodPut, path: one, summary: "Replace a policy"}, s.updatePolicy)
	route(s, op{id: "policy.update", method: http.MethodPatch, path: one, summary: "Change the given keys of a policy; null clears one"}, s.updatePolicy)
	route(s, op{id: "policy.delete", method: http.MethodDelete, path: one, summary: "Delete a policy; its archived rows stay"}, s.deletePolicy)
	route(s, op{id: "policy.versions", method: http.MethodGet, path: one + "/versions", summary: "Every version of a policy with its author, newest first"}, listVersions)
	route(s, op{id: "policy.preview", method: http.MethodPost, path: one + "/preview", summary: "Count what a policy, with any keys given here, would remove and purge", repeatable: true}, previewPolicy)
}

type policyView struct {
	ID     string `json:"id" readOnly:"true" doc:"The table's full name"`
	Source string `json:"source"`
	model.Policy
	Version   int       `json:"version" readOnly:"true"`
	UpdatedBy string    `json:"updated_by" readOnly:"true"`
	UpdatedAt time.Time `json:"updated_at" readOnly:"true"`
	Deleted   bool      `json:"deleted,omitempty" readOnly:"true" doc:"Marks the version that records a deletion"`
}

func tableOf(p registry.Policy) access.Table { return access.Table{Source: p.Source, Name: p.Name()} }

func viewPolicy(p registry.Policy) policyView {
	return policyView{tableOf(p).String(), p.Source, p.Policy, p.Version, p.Author, p.ChangedAt, p.Deleted}
}

type policyListQuery struct {
	page.Query
	Source string `query:"source" maxLength:"100"`
}

func listPolicies(_ context.Context, c *call, in *policyListQuery) (*reply[list[policyView]], error) {
	var views []policyView
	for _, p := range c.catalog.policies {
		if c.Rights.Can(access.Manage, tableOf(p)) && (in.Source == "" || in.Source == p.Source) {
			views = append(views, viewPolicy(p))
		}
	}
	return pageOf(views, in.Query, func(v policyView) string { return v.ID })
}

type versionQuery struct {
	page.Query
	Table string `path:"table" maxLength:"800"`
}

func listVersions(_ context.Context, c *call, in *versionQuery) (*reply[list[policyView]], error) {
	policy, err := c.policyOrBlank(in.Table)
	if err != nil {
		return nil, err
	}
	versions, err := registry.Versions(c.catalog.state, policy.Source, policy.Name())
	if err != nil {
		return nil, err
	}
	if len(versions) == 0 {
		return nil, notFound(tableOf(policy).String() + " has never had a policy")
	}
	return pageOf(each(versions, viewPolicy), in.Query, func(v policyView) string { return fmt.Sprintf("%010d", math.MaxInt32-v.Version) })
}

// policyOrBlank is policy, but gives a table that is named in full and has none a blank one, of version 0.
func (c *call) policyOrBlank(name string) (registry.Policy, error) {
	full, ok := access.ParseFull(name)
	if _, exists := c.catalog.sources[full.Source]; !ok || !exists || !c.Rights.Can(access.Manage, full) {
		return c.policy(name)
	}
	c.target = full.String()
	if policy, err := registry.GetPolicy(c.catalog.state, full.Source, full.Name); err == nil {
		return policy, nil
	}
	return registry.Policy{Source: full.Source, Policy: model.Policy{Table: full.Name.String()}}, nil
}

func (s *Server) deletePolicy(ctx context.Context, c *call, in *tablePath) (*nothing, error) {
	policy, err := c.policy(in.Table)
	if err != nil {
		return nil, err
	}
	if err := c.mayDelete(ctx, policy); err != nil {
		return nil, err
	}
	return nil, s.store.Update(ctx, func(tx *kv.Tx) error {
		now, err := registry.GetPolicy(tx, policy.Source, policy.Name())
		if err != nil {
			return err
		}
		if err := unchanged(c, viewPolicy(now)); err != nil {
			return err
		}
		if now.Version != policy.Version {
			return raced(c)
		}
		return registry.DeletePolicy(tx, policy.Source, policy.Name(), c.User.Username)
	})
}
