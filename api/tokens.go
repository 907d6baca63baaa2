package api

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

func (s *Server) tokenRoutes() {
	route(s, op{id: "token.list", method: http.MethodGet, path: "/tokens", summary: "One's API tokens; an admin sees everyone's"}, listTokens)
	route(s, op{id: "token.create", method: http.MethodPost, path: "/tokens", summary: "Make a long-lived token for a script", status: http.StatusCreated}, s.createToken)
	route(s, op{id: "token.delete", method: http.MethodDelete, path: "/tokens/{id}", summary: "Revoke an API token"}, s.deleteToken)
}

type tokenView struct {
	ID        string     `json:"id"`
	Name      string     `json:"name"`
	Username  string     `json:"username"`
	CreatedAt time.Time  `json:"created_at"`
	ExpiresAt *time.Time `json:"expires_at"`
	Token     string     `json:"token,omitempty" doc:"Shown only when it is made"`
}

func viewToken(token accounts.APIToken, owner accounts.User) tokenView {
	return tokenView{ID: token.ID, Name: token.Name, Username: owner.Username, CreatedAt: token.CreatedAt, ExpiresAt: token.ExpiresAt}
}

func (c *call) tokens() ([]accounts.APIToken, error) {
	if c.Rights.Admin() {
		return accounts.APITokens(c.catalog.state, "")
	}
	return accounts.APITokens(c.catalog.state, c.User.ID)
}

func listTokens(_ context.Context, c *call, in *page.Query) (*reply[list[tokenView]], error) {
	tokens, err := c.tokens()
	if err != nil {
		return nil, err
	}
	var views []tokenView
	for _, token := range tokens {
		if owner, ok := accounts.ByID(c.catalog.state, token.UserID); ok {
			views = append(views, viewToken(token, owner))
		}
	}
	return pageOf(views, *in, func(v tokenView) string { return v.Username + " " + v.Name + " " + v.ID })
}

type tokenRequest struct {
	Name      string    `json:"name" minLength:"1" maxLength:"100"`
	ExpiresIn model.Age `json:"expires_in,omitempty" maxLength:"100" doc:"Such as 90d. Default: never"`
	Username  string    `json:"username,omitempty" maxLength:"254" doc:"For an admin: the account that the token acts as"`
}

func (s *Server) createToken(ctx context.Context, c *call, in *body[tokenRequest]) (*created[tokenView], error) {
	owner, err := c.tokenOwner(in.Body.Username)
	if err != nil {
		return nil, err
	}
	span, err := in.Body.ExpiresIn.Span()
	if err != nil {
		return nil, invalid("expires_in", err.Error())
	}
	var expires *time.Time
	if in.Body.ExpiresIn != "" {
		expires = new(time.Now().UTC().AddDate(0, span.Months, span.Days).Add(time.Duration(span.Micros) * time.Microsecond))
	}
	var view tokenView
	err = s.store.Update(ctx, func(tx *kv.Tx) error {
		token, text, err := accounts.CreateToken(tx, owner, in.Body.Name, expires)
		view = viewToken(token, owner)
		view.Token = text
		return err
	})
	c.note("token", view.ID)
	c.note("username", owner.Username)
	return createdAt("/tokens/"+view.ID, view), err
}

// tokenOwner sees to it that no token outlives, by way of another, its own revocation or expiry.
func (c *call) tokenOwner(username string) (owner accounts.User, err error) {
	if c.login == "" && c.User.Identity == nil {
		return owner, denied("an API token cannot make another: log in with a password")
	}
	if owner = c.User; username != "" && username != c.User.Username {
		if !c.Rights.Admin() {
			return owner, denied("only an admin makes tokens for another account")
		}
		if owner, err = accounts.Get(c.catalog.state, username); err != nil {
			return owner, invalid("username", "there is no such account")
		}
	}
	if owner.Identity != nil {
		return owner, denied("an account of the identity provider has no API tokens, since the provider could not revoke them")
	}
	return owner, nil
}

type idPath struct {
	ID string `path:"id" maxLength:"100"`
}

func (s *Server) deleteToken(ctx context.Context, c *call, in *idPath) (*nothing, error) {
	tokens, err := c.tokens()
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(tokens, func(t accounts.APIToken) bool { return t.ID == in.ID })
	if i < 0 {
		return nil, notFound("you have no such token")
	}
	return nil, s.store.Update(ctx, func(tx *kv.Tx) error {
		accounts.RevokeToken(tx, tokens[i])
		return nil
	})
}
