package api

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/pg"
)

func (s *Server) roleRoutes() {
	const one = "/roles/{name}"
	route(s, op{id: "role.list", method: http.MethodGet, path: "/roles", summary: "List the named roles", need: admin},
		func(_ context.Context, c *call, in *page.Query) (*reply[list[access.Role]], error) {
			return pageOf(slices.Collect(maps.Values(c.catalog.roles)), *in, func(r access.Role) string { return r.Name })
		})
	route(s, op{id: "role.create", method: http.MethodPost, path: "/roles", summary: "Make a named role", need: admin, status: http.StatusCreated}, s.createRole)
	route(s, op{id: "role.get", method: http.MethodGet, path: one, summary: "Read a named role", need: admin},
		func(_ context.Context, c *call, in *namePath) (*reply[access.Role], error) {
			role, err := accounts.Roles.Get(c.catalog.state, in.Name)
			return item(role.Value), err
		})
	route(s, op{id: "role.replace", method: http.MethodPut, path: one, summary: "Replace a named role", need: admin}, s.updateRole)
	route(s, op{id: "role.update", method: http.MethodPatch, path: one, summary: "Replace the given keys of a named role", need: admin}, s.updateRole)
	route(s, op{id: "role.delete", method: http.MethodDelete, path: one, summary: "Delete a named role, and take it from its holders", need: admin}, s.deleteRole)
}

type namePath struct {
	Name string `path:"name" maxLength:"100"`
}

// named is the input of a route that changes something by its name.
type named[T any] struct {
	Name string `path:"name" maxLength:"100"`
	Body T
}

// sameName refuses a body that would rename what the path names.
func sameName(path, given string) error {
	if given != "" && given != path {
		return invalid("name", "it cannot be changed: leave it out, or make it "+path)
	}
	return nil
}

type roleRequest struct {
	Name        string        `json:"name,omitempty" maxLength:"63"`
	Description *string       `json:"description,omitempty" maxLength:"1000"`
	Grants      []string      `json:"grants,omitempty" maxItems:"1000" doc:"Such as orders, shop.orders:manage, service:storefront or metrics"`
	Rules       []access.Rule `json:"rules,omitempty" maxItems:"200"`
}

// roleName has no dot and no colon, so that it never looks like a stored grant.
var roleName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]{0,62}$`)

func (s *Server) createRole(ctx context.Context, c *call, in *body[roleRequest]) (*created[access.Role], error) {
	name := in.Body.Name
	c.target += "/" + name
	if !roleName.MatchString(name) {
		return nil, invalid("name", "use up to 63 letters, digits, hyphens and underscores, a letter first")
	}
	role, err := s.buildRole(ctx, c, access.Role{Name: name}, in.Body)
	if err != nil {
		return nil, err
	}
	return createdAt("/roles/"+name, role), s.store.Update(ctx, func(tx *kv.Tx) error {
		if accounts.Roles.Has(tx, name) || name == access.Admin || name == access.Metrics {
			return conflict("there is already a role named " + name)
		}
		accounts.Roles.Put(tx, name, role)
		return nil
	})
}

func (s *Server) updateRole(ctx context.Context, c *call, in *named[roleRequest]) (*reply[access.Role], error) {
	old, err := accounts.Roles.Get(c.catalog.state, in.Name)
	if err != nil {
		return nil, err
	}
	if err := sameName(in.Name, in.Body.Name); err != nil {
		return nil, err
	}
	base := old.Value
	if c.request.Method == http.MethodPut {
		base = access.Role{Name: in.Name}
	}
	role, err := s.buildRole(ctx, c, base, in.Body)
	if err != nil {
		return nil, err
	}
	return item(role), s.store.Update(ctx, func(tx *kv.Tx) error {
		now, err := accounts.Roles.Get(tx, in.Name)
		if err != nil {
			return err
		}
		accounts.Roles.Put(tx, in.Name, role)
		return stillAs(c, old.Value, now.Value)
	})
}

// buildRole lays a request over a role, with every table spelled in full.
func (s *Server) buildRole(ctx context.Context, c *call, role access.Role, in roleRequest) (access.Role, error) {
	known, err := s.known(ctx, c.catalog)
	if err != nil {
		return role, err
	}
	known.Roles, known.Granted = nil, c.catalog.roles[role.Name].Grants // Roles do not nest.
	if in.Description != nil {
		role.Description = *in.Description
	}
	if in.Grants != nil || role.Grants == nil {
		if role.Grants, err = normalize(known, "grants", in.Grants); err != nil {
			return role, err
		}
	}
	if slices.Contains(role.Grants, access.Admin) {
		return role, invalid("grants", "admin is given to an account directly; for a table of that name write table:admin")
	}
	if in.Rules != nil || role.Rules == nil {
		role.Rules = make([]access.Rule, len(in.Rules))
		for i, rule := range in.Rules {
			if role.Rules[i], err = s.checkRule(ctx, known, fmt.Sprintf("rules[%d]", i), rule); err != nil {
				return role, err
			}
		}
	}
	text, err := json.Marshal(role)
	c.note("role", string(text))
	return role, err
}

// checkRule tries a rule on its table, if that is in the archive already. One that cannot be
// tried is safe to accept: a rule that does not fit hides rows, and never shows them.
func (s *Server) checkRule(ctx context.Context, known access.Known, field string, rule access.Rule) (access.Rule, error) {
	table, err := known.Table(rule.Table)
	if err != nil {
		return rule, badName(field+".table", err)
	}
	rule.Table = table.String()
	mirror, err1 := s.mirror(ctx, table)
	db, err2 := s.archives.Of(ctx, table.Source)
	if err1 != nil || err2 != nil {
		return rule, nil
	}
	if _, ok := mirror.Shape.Column(rule.Field); !ok && rule.Field != access.StateField {
		return rule, invalid(field+".field", fmt.Sprintf("%s has no column %q", table, rule.Field))
	}
	test := access.Rows{Block: []access.Rule{rule}}.Visible(mirror.Shape, nil)
	_, err = db.Read.Exec(ctx, "SELECT "+test.SQL+" FROM (SELECT (NULL::"+mirror.View()+").* OFFSET 0) AS blank", rule.Value)
	if pg.Rejected(err) {
		return rule, invalid(field+".value", fmt.Sprintf("it cannot be compared with column %q", rule.Field))
	}
	return rule, nil
}

func (s *Server) deleteRole(ctx context.Context, c *call, in *namePath) (*nothing, error) {
	return nil, s.store.Update(ctx, func(tx *kv.Tx) error {
		role, err := accounts.Roles.Get(tx, in.Name)
		if err != nil {
			return err
		}
		if err := unchanged(c, role.Value); err != nil {
			return err
		}
		accounts.Roles.Delete(tx, in.Name)
		return accounts.Revoke(tx, func(held string) bool { return held == in.Name })
	})
}
