package api

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
)

type userPatch struct {
	Roles         []string `json:"roles,omitempty" maxItems:"1000" doc:"Replaces all of the account's roles"`
	AddRoles      []string `json:"add_roles,omitempty" maxItems:"1000"`
	RemoveRoles   []string `json:"remove_roles,omitempty" maxItems:"1000"`
	IsActive      *bool    `json:"is_active,omitempty"`
	Name          *string  `json:"name,omitempty" maxLength:"200"`
	Email         *string  `json:"email,omitempty" maxLength:"254"`
	EmailVerified *bool    `json:"email_verified,omitempty" doc:"Default: true for an email set here"`
	Password      string   `json:"password,omitempty" minLength:"8" maxLength:"1024"`
}

func (s *Server) updateUser(ctx context.Context, c *call, in *struct {
	Username string `path:"username" maxLength:"300"`
	Body     userPatch
},
) (*reply[userView], error) {
	known, err := s.known(ctx, c.catalog)
	if err != nil {
		return nil, err
	}
	var hash *accounts.Hash
	if in.Body.Password != "" {
		c.note("password", "changed")
		if hash, err = accounts.HashPassword(ctx, in.Body.Password); err != nil {
			return nil, err
		}
	}
	var user accounts.User
	err = s.store.Update(ctx, func(tx *kv.Tx) (err error) {
		if user, err = userToChange(c, tx, in.Username); err != nil {
			return err
		}
		c.note("before", summary(user))
		if err := in.Body.apply(&user, known, hash); err != nil {
			return err
		}
		c.note("after", summary(user))
		return accounts.Put(tx, user)
	})
	return item(viewUser(user)), err
}

func summary(u accounts.User) string {
	return fmt.Sprintf("roles=[%s] active=%t email=%s verified=%t", strings.Join(u.Roles, ", "), u.Active, u.Email, u.EmailVerified)
}

func (p userPatch) apply(user *accounts.User, known access.Known, hash *accounts.Hash) (err error) {
	editsRoles := p.Roles != nil || len(p.AddRoles)+len(p.RemoveRoles) > 0
	if user.Identity != nil && (editsRoles || hash != nil || p.Name != nil || p.Email != nil || p.EmailVerified != nil) {
		return conflict("the identity provider keeps this account's roles, name, email and password; only is_active can be changed here")
	}
	if hash != nil {
		user.SetPassword(hash)
	}
	if p.Email != nil && *p.Email != user.Email {
		user.Email, user.EmailVerified = *p.Email, true
	}
	user.EmailVerified = user.Email != "" && *cmp.Or(p.EmailVerified, &user.EmailVerified)
	user.Name = *cmp.Or(p.Name, &user.Name)
	user.Active = *cmp.Or(p.IsActive, &user.Active)
	user.Roles, err = p.roles(user.Roles, known)
	return err
}

func (p userPatch) roles(granted []string, known access.Known) ([]string, error) {
	known.Granted = granted
	if p.Roles != nil {
		if len(p.AddRoles)+len(p.RemoveRoles) > 0 {
			return nil, invalid("roles", "it replaces all roles, so leave out add_roles and remove_roles")
		}
		return normalize(known, "roles", p.Roles)
	}
	removed, err := normalize(known, "remove_roles", p.RemoveRoles)
	if err != nil {
		return nil, err
	}
	kept := slices.DeleteFunc(slices.Clone(granted), func(role string) bool { return slices.Contains(removed, role) })
	return normalize(known, "add_roles", append(kept, p.AddRoles...))
}
