package accounts

import (
	"slices"

	"github.com/pgstow/pgstow/internal/access"
	"github.com/pgstow/pgstow/internal/kv"
)

// Roles holds the named roles, by name. Revoke goes with deleting one.
const Roles = kv.Table[access.Role]("role")

// Revoke takes a role or a grant from everyone who holds it, so that a later role or service of
// the same name starts with no holders.
func Revoke(tx *kv.Tx, name string) error {
	without := func(list []string) []string {
		return slices.DeleteFunc(list, func(held string) bool { return held == name })
	}
	named, err := values(Roles.List(tx, ""))
	if err != nil {
		return err
	}
	for _, role := range named {
		role.Grants = without(role.Grants)
		Roles.Put(tx, role.Name, role)
	}
	all, err := Users(tx)
	for _, user := range all {
		if slices.Contains(user.Roles, name) {
			user.Roles = without(user.Roles)
			users.Put(tx, key(user.Username), user)
		}
	}
	return err
}
