// Package access decides who may do what. Rights.Can is the only place that does.
package access

import (
	"slices"
	"strings"
)

// Action is something that a caller may do to a Table.
type Action int

// The actions. Each of the first three includes those before it.
const (
	// See knows that a table or a source exists.
	See Action = iota
	// Read reads and exports a table's archive, within its row rules.
	Read
	// Manage edits a table's policy and runs its executions.
	Manage
	// Scrape reads the metrics.
	Scrape
	// Administer is everything else.
	Administer
)

// The spellings of grants, other than a table's full name.
const (
	Admin         = "admin"
	Metrics       = "metrics"
	ServicePrefix = "service:"
	TablePrefix   = "table:"
	ManageSuffix  = ":manage"
)

// Role is a named set of grants and row rules.
type Role struct {
	Name        string   `json:"name"`
	Description string   `json:"description"`
	Grants      []string `json:"grants"`
	Rules       []Rule   `json:"rules"`
	// RuleNames lists named rules, which Resolve adds to Rules.
	RuleNames []string `json:"rule_names,omitempty"`
	Inactive  bool     `json:"inactive,omitempty"`
}

// Rights is what one caller holds at one moment. Its zero value may do nothing.
type Rights struct {
	roles    []Role
	services map[string]string
}

// NewRights gathers the roles that a user holds, as Normalize spells them. named holds the named
// roles, and services maps each source to its service.
func NewRights(granted []string, named map[string]Role, services map[string]string) Rights {
	rights := Rights{services: services}
	for _, name := range granted {
		role, ok := named[name]
		if !ok {
			role = Role{Grants: []string{name}}
		}
		rights.roles = append(rights.roles, role)
	}
	return rights
}

// Can decides whether the caller may take an action on a table, a source or the System.
func (r Rights) Can(action Action, on Table) bool {
	return slices.ContainsFunc(r.roles, func(role Role) bool { return r.gives(role, action, on) })
}

func (r Rights) gives(role Role, action Action, on Table) bool {
	return slices.ContainsFunc(role.Grants, func(grant string) bool {
		switch {
		case grant == Admin:
			return true
		case action > Manage || on.Source == "":
			return grant == Metrics && action == Scrape
		case strings.HasPrefix(grant, ServicePrefix):
			return grant == ServicePrefix+r.services[on.Source]
		case on.Name.Name == "":
			return action == See && strings.HasPrefix(grant, on.Source+".")
		}
		name := on.String()
		return grant == name+ManageSuffix || grant == name && action != Manage
	})
}

// Admin is short for Can(Administer, System).
func (r Rights) Admin() bool { return r.Can(Administer, System) }

// Grants lists every grant, granted directly or through a named role.
func (r Rights) Grants() []string {
	grants := []string{}
	for _, role := range r.roles {
		grants = append(grants, role.Grants...)
	}
	slices.Sort(grants)
	return slices.Compact(grants)
}

// Rules lists the row rules that bind the caller.
func (r Rights) Rules() []Rule {
	rules := []Rule{}
	if !r.Admin() {
		for _, role := range r.roles {
			rules = append(rules, role.Rules...)
		}
	}
	return rules
}

// LimitedIn reports whether the caller has an allow or block rule on any table of a source.
func (r Rights) LimitedIn(source string) bool {
	return slices.ContainsFunc(r.Rules(), func(rule Rule) bool {
		return rule.Action != Alert && (strings.HasPrefix(rule.Table, source+".") || rule.Table == ServicePrefix+r.services[source])
	})
}

// Stranded reports whether one of the caller's roles has rules on a table's old name, and none on its new one.
func (r Rights) Stranded(old, renamed Table) bool {
	return !r.Admin() && slices.ContainsFunc(r.roles, func(role Role) bool { return role.binds(old) && !role.binds(renamed) })
}

func (role Role) binds(table Table) bool {
	return slices.ContainsFunc(role.Rules, func(rule Rule) bool { return rule.Table == table.String() })
}

// Rows tells which rows of a table the caller may read: none, unless Can(Read, table).
func (r Rights) Rows(table Table) Rows {
	if r.Admin() {
		return Rows{}
	}
	var rows Rows
	var narrowed []Rule
	whole := false
	for _, role := range r.roles {
		allow := r.rulesOf(role, table, Allow)
		rows.Block = append(rows.Block, r.rulesOf(role, table, Block)...)
		rows.Alert = append(rows.Alert, r.rulesOf(role, table, Alert)...)
		switch {
		case r.gives(role, Read, table):
			whole = whole || len(allow) == 0
			narrowed = append(narrowed, allow...)
		case len(allow) > 0:
			// A role with no grant of its own to narrow was given in order to narrow the others.
			rows.Allow = append(rows.Allow, allow)
		}
	}
	if !whole {
		rows.Allow = append(rows.Allow, narrowed)
	}
	return rows
}

func (r Rights) rulesOf(role Role, table Table, action string) []Rule {
	var rules []Rule
	for _, rule := range role.Rules {
		if rule.Action == action && (rule.Table == table.String() || rule.Table == ServicePrefix+r.services[table.Source]) {
			rules = append(rules, rule)
		}
	}
	return rules
}
