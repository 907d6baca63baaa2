package api

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
)

func (s *Server) userRoutes() {
	const one = "/users/{username}"
	route(s, op{id: "user.list", method: http.MethodGet, path: "/users", summary: "List accounts", need: admin}, listUsers)
	route(s, op{id: "user.create", method: http.MethodPost, path: "/users", summary: "Make an account", need: admin, status: http.StatusCreated}, s.createUser)
	route(s, op{id: "user.get", method: http.MethodGet, path: one, summary: "Read an account", need: admin}, getUser)
	route(s, op{id: "user.update", method: http.MethodPatch, path: one, summary: "Change an account's roles, name, email, password or activity", need: admin}, s.updateUser)
	route(s, op{id: "user.delete", method: http.MethodDelete, path: one, summary: "Delete an account, with its tokens, exports and shares", need: admin}, s.deleteUser)
}

type userView struct {
	Username      string    `json:"username"`
	Name          string    `json:"name"`
	Email         string    `json:"email"`
	EmailVerified bool      `json:"email_verified" doc:"Only a verified email can be given a share"`
	Roles         []string  `json:"roles"`
	IsActive      bool      `json:"is_active"`
	IsAdmin       bool      `json:"is_admin"`
	External      bool      `json:"external" doc:"The identity provider keeps its password and its roles"`
	CreatedAt     time.Time `json:"created_at"`
}

func viewUser(u accounts.User) userView {
	return userView{u.Username, u.Name, u.Email, u.EmailVerified, u.Roles, u.Active, slices.Contains(u.Roles, access.Admin), u.Identity != nil, u.CreatedAt}
}

func listUsers(_ context.Context, c *call, in *page.Query) (*reply[list[userView]], error) {
	users, err := accounts.Users(c.catalog.state)
	if err != nil {
		return nil, err
	}
	return pageOf(each(users, viewUser), *in, func(v userView) string { return v.Username })
}

type userRequest struct {
	Username      string   `json:"username" maxLength:"63"`
	Name          string   `json:"name,omitempty" maxLength:"200"`
	Password      string   `json:"password" minLength:"8" maxLength:"1024"`
	Email         string   `json:"email,omitempty" maxLength:"254"`
	EmailVerified *bool    `json:"email_verified,omitempty" doc:"Default: true, since an admin vouches for it"`
	Roles         []string `json:"roles,omitempty" maxItems:"1000"`
	IsActive      *bool    `json:"is_active,omitempty"`
}

func (s *Server) createUser(ctx context.Context, c *call, in *body[userRequest]) (*created[userView], error) {
	known, err := s.known(ctx, c.catalog)
	if err != nil {
		return nil, err
	}
	user := accounts.NewUser(in.Body.Username)
	if user.Roles, err = normalize(known, "roles", in.Body.Roles); err != nil {
		return nil, err
	}
	user.Name, user.Email, user.Active = in.Body.Name, in.Body.Email, *cmp.Or(in.Body.IsActive, new(true))
	user.EmailVerified = user.Email != "" && *cmp.Or(in.Body.EmailVerified, new(true))
	c.target += "/" + user.Username
	c.note("roles", strings.Join(user.Roles, ", "))
	return s.addUser(ctx, user, in.Body.Password)
}

func (s *Server) addUser(ctx context.Context, user accounts.User, password string) (_ *created[userView], err error) {
	if user.Password, err = accounts.HashPassword(ctx, password); err != nil {
		return nil, err
	}
	err = s.store.Update(ctx, func(tx *kv.Tx) error { return accounts.Create(tx, user) })
	return createdAt("/users/"+url.PathEscape(user.Username), viewUser(user)), err
}

type userPath struct {
	Username string `path:"username" maxLength:"300"`
}

func getUser(_ context.Context, c *call, in *userPath) (*reply[userView], error) {
	user, err := accounts.Get(c.catalog.state, in.Username)
	return item(viewUser(user)), err
}

// userToChange reads an account, and enforces If-Match on it.
func userToChange(c *call, r kv.Reader, username string) (accounts.User, error) {
	user, err := accounts.Get(r, username)
	if err != nil {
		return user, err
	}
	return user, unchanged(c, viewUser(user))
}

func (s *Server) deleteUser(ctx context.Context, c *call, in *userPath) (*nothing, error) {
	var user accounts.User
	remove := func(tx *kv.Tx) (err error) {
		if user, err = userToChange(c, tx, in.Username); err != nil {
			return err
		}
		return accounts.Delete(tx, user)
	}
	if err := remove(c.catalog.state.Begin()); err != nil { // A rehearsal, so that a refusal costs the user nothing.
		return nil, err
	}
	for _, hook := range s.userDeleted {
		if err := hook(ctx, user); err != nil {
			return nil, err
		}
	}
	return nil, s.store.Update(ctx, remove)
}
