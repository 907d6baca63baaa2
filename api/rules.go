package api

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
)

func (s *Server) ruleRoutes() {
	const one = "/rules/{name}"
	route(s, op{id: "rule.list", method: http.MethodGet, path: "/rules", summary: "List the named row rules", need: admin},
		func(_ context.Context, c *call, in *page.Query) (*reply[list[namedRuleView]], error) {
			return pageOf(each(slices.Collect(maps.Values(c.catalog.rules)), viewRule), *in, func(v namedRuleView) string { return v.Name })
		})
	route(s, op{id: "rule.create", method: http.MethodPost, path: "/rules", summary: "Make a named row rule", need: admin, status: http.StatusCreated}, s.createRule)
	route(s, op{id: "rule.get", method: http.MethodGet, path: one, summary: "Read a named row rule", need: admin},
		func(_ context.Context, c *call, in *namePath) (*reply[namedRuleView], error) {
			rule, err := accounts.Rules.Get(c.catalog.state, in.Name)
			return item(viewRule(rule.Value)), err
		})
	route(s, op{id: "rule.replace", method: http.MethodPut, path: one, summary: "Replace a named row rule", need: admin}, s.updateRule)
	route(s, op{id: "rule.update", method: http.MethodPatch, path: one, summary: "Change the given keys of a named row rule", need: admin}, s.updateRule)
	route(s, op{id: "rule.services", method: http.MethodPatch, path: one + "/services", summary: "Change the services whose tables a rule binds", need: admin}, s.scopeRule)
	route(s, op{id: "rule.delete", method: http.MethodDelete, path: one, summary: "Delete a named row rule that no role lists", need: admin}, s.deleteRule)
}

type namedRuleView struct {
	Name        string `json:"name"`
	Description string `json:"description"`
	access.Rule
	Services []string `json:"services"`
	IsActive bool     `json:"is_active"`
}

func viewRule(r access.NamedRule) namedRuleView {
	return namedRuleView{r.Name, r.Description, r.Rule, append([]string{}, r.Services...), !r.Inactive}
}

type ruleRequest struct {
	Name        string   `json:"name,omitempty" maxLength:"63"`
	Description *string  `json:"description,omitempty" maxLength:"1000"`
	Table       *string  `json:"table,omitempty" maxLength:"800" doc:"Without it the rule binds every table of its services"`
	Field       string   `json:"field,omitempty" maxLength:"252"`
	Op          string   `json:"op,omitempty" enum:"equals,not_equals,contains"`
	Value       *string  `json:"value,omitempty" maxLength:"1000"`
	Action      string   `json:"action,omitempty" enum:"allow,block,alert"`
	Services    []string `json:"services,omitempty" maxItems:"1000"`
	IsActive    *bool    `json:"is_active,omitempty" doc:"An inactive rule counts as absent. Default: true"`
}

func (r ruleRequest) over(rule access.NamedRule) access.NamedRule {
	rule.Description, rule.Table, rule.Value = *cmp.Or(r.Description, &rule.Description), *cmp.Or(r.Table, &rule.Table), *cmp.Or(r.Value, &rule.Value)
	rule.Field, rule.Op, rule.Action = cmp.Or(r.Field, rule.Field), cmp.Or(r.Op, rule.Op), cmp.Or(r.Action, rule.Action)
	if r.Services != nil {
		rule.Services = r.Services
	}
	if r.IsActive != nil {
		rule.Inactive = !*r.IsActive
	}
	return rule
}

func (s *Server) createRule(ctx context.Context, c *call, in *body[ruleRequest]) (*created[namedRuleView], error) {
	name := in.Body.Name
	c.target += "/" + name
	if !roleName.MatchString(name) {
		return nil, errRoleName
	}
	view, err := s.saveRule(ctx, c, access.NamedRule{}, in.Body.over(access.NamedRule{Name: name}))
	return createdAt("/rules/"+name, view), err
}

func (s *Server) updateRule(ctx context.Context, c *call, in *named[ruleRequest]) (*reply[namedRuleView], error) {
	old, err := accounts.Rules.Get(c.catalog.state, in.Name)
	if err = cmp.Or(err, sameName(in.Name, in.Body.Name)); err != nil {
		return nil, err
	}
	base := old.Value
	if c.request.Method == http.MethodPut {
		base = access.NamedRule{Name: in.Name}
	}
	view, err := s.saveRule(ctx, c, old.Value, in.Body.over(base))
	return item(view), err
}

type scopeRequest struct {
	Op    string   `json:"op" enum:"add,remove,replace"`
	Value []string `json:"value" maxItems:"1000" nullable:"false" doc:"Names of services"`
}

func (s *Server) scopeRule(ctx context.Context, c *call, in *named[scopeRequest]) (*reply[namedRuleView], error) {
	old, err := accounts.Rules.Get(c.catalog.state, in.Name)
	if err = cmp.Or(err, servicesExist(c.catalog.state, "value", in.Body.Value)); err != nil {
		return nil, err
	}
	next := old.Value
	switch in.Body.Op {
	case "add":
		next.Services = slices.Concat(next.Services, in.Body.Value)
	case "remove":
		next.Services = slices.DeleteFunc(slices.Clone(next.Services), func(name string) bool { return slices.Contains(in.Body.Value, name) })
	default:
		next.Services = in.Body.Value
	}
	view, err := s.saveRule(ctx, c, old.Value, next)
	return item(view), err
}

func servicesExist(r kv.Reader, field string, names []string) error {
	for _, name := range names {
		if !registry.Services.Has(r, name) {
			return invalid(field, fmt.Sprintf("there is no service named %.70q: add it under /services first", name))
		}
	}
	return nil
}

// saveRule checks next and stores it in place of old, which is zero for a new rule.
func (s *Server) saveRule(ctx context.Context, c *call, old, next access.NamedRule) (namedRuleView, error) {
	for _, key := range [][2]string{{"field", next.Field}, {"op", next.Op}, {"action", next.Action}} {
		if key[1] == "" {
			return namedRuleView{}, invalid(key[0], "a rule needs field, op, value and action")
		}
	}
	if next.Table != "" && next.Rule != old.Rule {
		known, err := s.known(ctx, c.catalog)
		if err != nil {
			return namedRuleView{}, err
		}
		if next.Rule, err = s.checkRule(ctx, known, "", next.Rule); err != nil {
			return namedRuleView{}, err
		}
	}
	next.Services = slices.Compact(slices.Sorted(slices.Values(next.Services)))
	text, _ := json.Marshal(viewRule(next)) // It was made from JSON.
	c.note("rule", string(text))
	return viewRule(next), s.store.Update(ctx, func(tx *kv.Tx) error {
		now, err := accounts.Rules.Lookup(tx, next.Name)
		if old.Name == "" && now.Name != "" {
			return conflict("there is already a rule named " + next.Name)
		}
		accounts.Rules.Put(tx, next.Name, next)
		return cmp.Or(err, stillAs(c, viewRule(old), viewRule(now)), servicesExist(tx, "services", next.Services))
	})
}

// deleteRule refuses while a role lists the rule, since that role would then give more rows.
func (s *Server) deleteRule(ctx context.Context, c *call, in *namePath) (*nothing, error) {
	return nil, s.store.Update(ctx, func(tx *kv.Tx) error {
		rule, err := accounts.Rules.Get(tx, in.Name)
		if err != nil {
			return err
		}
		roles, err := accounts.Roles.List(tx, "")
		for _, role := range roles {
			if slices.Contains(role.Value.RuleNames, in.Name) {
				return conflict("role " + role.Key + " lists this rule: take it out of that role's rule_names first")
			}
		}
		accounts.Rules.Delete(tx, in.Name)
		return cmp.Or(err, unchanged(c, viewRule(rule.Value)))
	})
}

// unscopeRules takes a deleted service out of every rule.
func unscopeRules(tx *kv.Tx, service string) error {
	rules, err := accounts.Rules.List(tx, "")
	for _, rule := range rules {
		rule.Value.Services = slices.DeleteFunc(rule.Value.Services, func(name string) bool { return name == service })
		accounts.Rules.Put(tx, rule.Key, rule.Value)
	}
	return err
}
