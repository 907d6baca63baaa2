package accounts

import (
	"slices"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/control/kv"
)

// Roles holds the named roles, by name. Revoke goes with deleting one.
const Roles = kv.Table[access.Role]("role")

// Rules are the named row rules, by name.
const Rules = kv.Table[access.NamedRule]("rule")

// Revoke takes the matching roles and grants from all who hold them, so that a later role, service
// or source of the same name starts with no holders.
func Revoke(tx *kv.Tx, matches func(grant string) bool) error {
	named, err := values(Roles.List(tx, ""))
	if err != nil {
		return err
	}
	for _, role := range named {
		role.Grants = slices.DeleteFunc(role.Grants, matches)
		Roles.Put(tx, role.Name, role)
	}
	all, err := Users(tx)
	for _, user := range all {
		if slices.ContainsFunc(user.Roles, matches) {
			user.Roles = slices.DeleteFunc(user.Roles, matches)
			users.Put(tx, key(user.Username), user)
		}
	}
	return err
}
