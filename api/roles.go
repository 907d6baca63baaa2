package api

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/pg"
)

func (s *Server) roleRoutes() {
	const one = "/roles/{name}"
	route(s, op{id: "role.list", method: http.MethodGet, path: "/roles", summary: "List the named roles", need: admin},
		func(_ context.Context, c *call, in *page.Query) (*reply[list[roleView]], error) {
			return pageOf(each(slices.Collect(maps.Values(c.catalog.roles)), viewRole), *in, func(r roleView) string { return r.Name })
		})
	route(s, op{id: "role.create", method: http.MethodPost, path: "/roles", summary: "Make a named role", need: admin, status: http.StatusCreated}, s.createRole)
	route(s, op{id: "role.get", method: http.MethodGet, path: one, summary: "Read a named role", need: admin},
		func(_ context.Context, c *call, in *namePath) (*reply[roleView], error) {
			role, err := accounts.Roles.Get(c.catalog.state, in.Name)
			return item(viewRole(role.Value)), err
		})
	route(s, op{id: "role.replace", method: http.MethodPut, path: one, summary: "Replace a named role", need: admin}, s.updateRole)
	route(s, op{id: "role.update", method: http.MethodPatch, path: one, summary: "Replace the given keys of a named role", need: admin}, s.updateRole)
	route(s, op{id: "role.delete", method: http.MethodDelete, path: one, summary: "Delete a named role, and take it from all who have it", need: admin}, s.deleteRole)
	route(s, op{id: "role.assign", method: http.MethodPost, path: one + "/users", summary: "Give a role to several accounts, all or none", need: admin}, s.assignRole)
}

type roleView struct {
	Name        string        `json:"name"`
	Description string        `json:"description"`
	Grants      []string      `json:"grants"`
	Rules       []access.Rule `json:"rules"`
	RuleNames   []string      `json:"rule_names"`
	IsActive    bool          `json:"is_active"`
}

func viewRole(r access.Role) roleView {
	return roleView{r.Name, r.Description, r.Grants, r.Rules, append([]string{}, r.RuleNames...), !r.Inactive}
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
	RuleNames   []string      `json:"rule_names,omitempty" maxItems:"200" doc:"Names from /rules"`
	IsActive    *bool         `json:"is_active,omitempty" doc:"An inactive role gives nothing, and its rules bind nobody. Default: true"`
}

// roleName has no dot and no colon, so that it never looks like a stored grant.
var roleName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]{0,62}$`)

var errRoleName = invalid("name", "use up to 63 letters, digits, hyphens and underscores, a letter first")

func (s *Server) createRole(ctx context.Context, c *call, in *body[roleRequest]) (*created[roleView], error) {
	name := in.Body.Name
	c.target += "/" + name
	if !roleName.MatchString(name) {
		return nil, errRoleName
	}
	role, err := s.buildRole(ctx, c, access.Role{Name: name}, in.Body)
	if err != nil {
		return nil, err
	}
	return createdAt("/roles/"+name, viewRole(role)), s.store.Update(ctx, func(tx *kv.Tx) error {
		if accounts.Roles.Has(tx, name) || name == access.Admin || name == access.Metrics {
			return conflict("there is already a role named " + name)
		}
		accounts.Roles.Put(tx, name, role)
		return rulesExist(tx, role)
	})
}

func (s *Server) updateRole(ctx context.Context, c *call, in *named[roleRequest]) (*reply[roleView], error) {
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
	return item(viewRole(role)), s.store.Update(ctx, func(tx *kv.Tx) error {
		now, err := accounts.Roles.Get(tx, in.Name)
		if err != nil {
			return err
		}
		accounts.Roles.Put(tx, in.Name, role)
		return cmp.Or(stillAs(c, viewRole(old.Value), viewRole(now.Value)), rulesExist(tx, role))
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
	if in.IsActive != nil {
		role.Inactive = !*in.IsActive
	}
	if in.RuleNames != nil {
		role.RuleNames = slices.Compact(slices.Sorted(slices.Values(in.RuleNames)))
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
			if role.Rules[i], err = s.checkRule(ctx, known, fmt.Sprintf("rules[%d].", i), rule); err != nil {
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
		return rule, badName(field+"table", err)
	}
	rule.Table = table.String()
	mirror, err1 := s.mirror(ctx, table)
	db, err2 := s.archives.Of(ctx, table.Source)
	if err1 != nil || err2 != nil {
		return rule, nil
	}
	if _, ok := mirror.Shape.Column(rule.Field); !ok && rule.Field != access.StateField {
		return rule, invalid(field+"field", fmt.Sprintf("%s has no column %q", table, rule.Field))
	}
	test := access.Rows{Block: []access.Rule{rule}}.Visible(mirror.Shape, nil)
	_, err = db.Read.Exec(ctx, "SELECT "+test.SQL+" FROM (SELECT (NULL::"+mirror.View()+").* OFFSET 0) AS blank", rule.Value)
	if pg.Rejected(err) {
		return rule, invalid(field+"value", fmt.Sprintf("it cannot be compared with column %q", rule.Field))
	}
	return rule, nil
}

func rulesExist(r kv.Reader, role access.Role) error {
	for _, name := range role.RuleNames {
		if !accounts.Rules.Has(r, name) {
			return invalid("rule_names", fmt.Sprintf("there is no rule named %.70q: add it under /rules first", name))
		}
	}
	return nil
}

// namesPerNote keeps a list of usernames within one field of an audit entry.
const namesPerNote = 60

type assignment struct {
	Usernames []string `json:"usernames" minItems:"1" maxItems:"1000" nullable:"false"`
}

func (s *Server) assignRole(ctx context.Context, c *call, in *named[assignment]) (*body[assignment], error) {
	for i, some := range slices.Collect(slices.Chunk(in.Body.Usernames, namesPerNote)) {
		field := "usernames"
		if i > 0 {
			field = fmt.Sprint("usernames ", i+1)
		}
		c.note(field, strings.Join(some, ", "))
	}
	err := s.store.Update(ctx, func(tx *kv.Tx) error {
		if in.Name != access.Admin && in.Name != access.Metrics && !accounts.Roles.Has(tx, in.Name) {
			return notFound("there is no role named " + in.Name)
		}
		for _, username := range in.Body.Usernames {
			user, err := accounts.Get(tx, username)
			if err != nil {
				return invalid("usernames", fmt.Sprintf("there is no account named %.70q, so nobody was given the role", username))
			}
			if user.Identity != nil {
				return conflict("the identity provider keeps the roles of " + username + ", so nobody was given the role")
			}
			user.Roles = slices.Compact(slices.Sorted(slices.Values(append(user.Roles, in.Name))))
			if err := accounts.Put(tx, user); err != nil {
				return err
			}
		}
		return nil
	})
	return &body[assignment]{in.Body}, err
}

func (s *Server) deleteRole(ctx context.Context, c *call, in *namePath) (*nothing, error) {
	return nil, s.store.Update(ctx, func(tx *kv.Tx) error {
		role, err := accounts.Roles.Get(tx, in.Name)
		if err != nil {
			return err
		}
		if err := unchanged(c, viewRole(role.Value)); err != nil {
			return err
		}
		accounts.Roles.Delete(tx, in.Name)
		return accounts.Revoke(tx, func(grant string) bool { return grant == in.Name })
	})
}
