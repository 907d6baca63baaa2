package access

import "slices"

// NamedRule is a row rule that several roles can share.
type NamedRule struct {
	Name        string `json:"name"`
	Description string `json:"description,omitempty"`
	// Rule.Table may be empty: the rule then binds every table of Services.
	Rule
	// Services narrow a rule that has a table: it binds only while that table's source belongs to one of them.
	Services []string `json:"services,omitempty"`
	Inactive bool     `json:"inactive,omitempty"`
}

// Resolve is the role as it acts: with its active named rules among its own, or with nothing if it is inactive.
// services maps each source to its service. A rule on a whole service has service:NAME as its table.
func (role Role) Resolve(named map[string]NamedRule, services map[string]string) Role {
	if role.Inactive {
		return Role{Name: role.Name}
	}
	role.Rules = slices.Clone(role.Rules)
	for _, name := range role.RuleNames {
		rule, ok := named[name]
		if !ok || rule.Inactive {
			continue
		}
		if rule.Table != "" {
			table, _ := ParseFull(rule.Table) // It was stored in full.
			if len(rule.Services) == 0 || slices.Contains(rule.Services, services[table.Source]) {
				role.Rules = append(role.Rules, rule.Rule)
			}
			continue
		}
		for _, service := range rule.Services {
			rule.Table = ServicePrefix + service
			role.Rules = append(role.Rules, rule.Rule)
		}
	}
	return role
}
