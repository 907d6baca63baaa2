package access

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Known is what the name in a grant may refer to.
type Known struct {
	Roles, Services, Sources []string
	Tables                   []Table
	// Granted are grants already stored, which stay good even if their source has gone.
	Granted []string
}

// Normalize spells a role as it is stored. A table is written in full, so that what is added to
// the catalog later never widens the grant.
func (k Known) Normalize(role string) (string, error) {
	if role == Admin || role == Metrics || slices.Contains(k.Roles, role) || slices.Contains(k.Granted, role) {
		return role, nil
	}
	name, manage := strings.CutSuffix(role, ManageSuffix)
	if service, ok := strings.CutPrefix(role, ServicePrefix); ok {
		if slices.Contains(k.Services, service) {
			return role, nil
		}
		return "", fmt.Errorf("there is no service named %q: add it under /services first", service)
	}
	table, err := k.Table(strings.TrimPrefix(name, TablePrefix))
	if errors.Is(err, ErrUnknownTable) {
		return "", fmt.Errorf("%q is neither a role nor a mirrored table: for a table that has no policy yet, write source.schema.table", role)
	} else if err != nil {
		return "", err
	}
	if manage {
		return table.String() + ManageSuffix, nil
	}
	return table.String(), nil
}

// Table finds a mirrored table by any of its names, or any table of a source by its full name.
func (k Known) Table(text string) (Table, error) {
	table, err := Find(text, k.Tables)
	if full, ok := ParseFull(text); ok && errors.Is(err, ErrUnknownTable) && slices.Contains(k.Sources, full.Source) {
		return full, nil
	}
	return table, err
}
