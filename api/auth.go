package api

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
)

func (s *Server) authRoutes() {
	post := func(id, path, summary string) op {
		return op{id: id, method: http.MethodPost, path: path, summary: summary, need: public, repeatable: true}
	}
	route(s, op{id: "auth.signup", method: http.MethodPost, path: "/auth/signup", summary: "Make an account with no roles", need: public, status: http.StatusCreated}, s.signup)
	route(s, post("auth.login", "/auth/login", "Trade a password for tokens"), s.login)
	route(s, op{id: "auth.refresh", method: http.MethodPost, path: "/auth/token/refresh", summary: "Trade a refresh token, once, for new tokens", need: public}, s.refresh)
	route(s, post("auth.verify", "/auth/token/verify", "Check a token, and tell whose it is"), s.verify)
	route(s, post("auth.logout", "/auth/logout", "End the login of the bearer token, or of a refresh token"), s.logout)
}

// body is the input of a route that takes nothing else.
type body[T any] struct{ Body T }

type signupRequest struct {
	_        struct{} `additionalProperties:"true"`
	Username string   `json:"username" maxLength:"63"`
	Name     string   `json:"name,omitempty" maxLength:"200"`
	Email    string   `json:"email" minLength:"3" maxLength:"254"`
	Password string   `json:"password" minLength:"8" maxLength:"1024"`
}

func (s *Server) signup(ctx context.Context, c *call, in *body[signupRequest]) (*created[userView], error) {
	c.actor = in.Body.Username
	if !s.options.Config.SignupOpen() {
		return nil, denied("signup is switched off: ask an admin for an account")
	}
	if s.limits.signups.OnLimit(c.writer, c.request, c.network()) {
		return nil, tooMany("too many signups came from this address", time.Hour)
	}
	user := accounts.NewUser(in.Body.Username)
	user.Name, user.Email = in.Body.Name, in.Body.Email
	return s.addUser(ctx, user, in.Body.Password)
}

type loginRequest struct {
	Username string `json:"username" maxLength:"254"`
	Password string `json:"password" maxLength:"1024"`
}

type tokensView struct {
	AccessToken  string `json:"access_token"`
	TokenType    string `json:"token_type"`
	ExpiresIn    int    `json:"expires_in" doc:"Seconds"`
	RefreshToken string `json:"refresh_token"`
}

func issued(tokens accounts.Tokens) *body[tokensView] {
	return &body[tokensView]{tokensView{tokens.Access, "Bearer", int(accounts.AccessLifetime.Seconds()), tokens.Refresh}}
}

func (s *Server) login(ctx context.Context, c *call, in *body[loginRequest]) (*body[tokensView], error) {
	c.actor = in.Body.Username
	user, err := s.checkPassword(ctx, c, in.Body.Username, in.Body.Password)
	if err != nil {
		return nil, err
	}
	c.actor = user.Username
	if s.audit.Full() && !c.catalog.rightsOf(user).Admin() {
		return nil, errAuditFull
	}
	var tokens accounts.Tokens
	err = s.store.Update(ctx, func(tx *kv.Tx) (err error) {
		if tokens, err = accounts.Login(tx, user); err != nil {
			return err
		}
		return accounts.NoteUse(tx, user, tokens.Login, c.client())
	})
	return issued(tokens), err
}

func (s *Server) checkPassword(ctx context.Context, c *call, username, password string) (user accounts.User, err error) {
	if err := s.awaitAdmin(ctx); err != nil {
		return user, err
	}
	state, err := s.store.Recent(ctx)
	if err != nil {
		return user, err
	}
	err = s.limits.tryPassword(c, username, func() (bool, error) {
		user, err = accounts.CheckPassword(ctx, state, username, password)
		return errors.Is(err, accounts.ErrBadLogin), err
	})
	return user, err
}

type refreshRequest struct {
	RefreshToken string `json:"refresh_token" maxLength:"32768"`
}

func (s *Server) refresh(ctx context.Context, c *call, in *body[refreshRequest]) (*body[tokensView], error) {
	if strings.HasPrefix(in.Body.RefreshToken, providerRefreshPrefix) {
		return s.refreshAtProvider(ctx, c, in.Body.RefreshToken)
	}
	var (
		user   accounts.User
		tokens accounts.Tokens
		reused bool
	)
	err := s.store.Update(ctx, func(tx *kv.Tx) (err error) {
		user, tokens, reused, err = accounts.Refresh(tx, in.Body.RefreshToken)
		c.actor = user.Username
		return err
	})
	if err == nil && reused {
		s.limits.raise(alertTokenReuse, user.Username, "a refresh token of "+user.Username+" was used twice, so it may be stolen; that login has been ended")
		return nil, refusal(http.StatusUnauthorized, "that refresh token was already used, so its login has been ended: log in again")
	}
	return issued(tokens), err
}

type verifyRequest struct {
	Token string `json:"token" maxLength:"32768"`
}

type verifiedView struct {
	Valid   bool     `json:"valid"`
	Subject string   `json:"sub"`
	Roles   []string `json:"roles" doc:"As the store has them now"`
	Expires int64    `json:"exp,omitempty"`
}

func (s *Server) verify(ctx context.Context, c *call, in *body[verifyRequest]) (*body[verifiedView], error) {
	caller, err := s.identify(ctx, c, in.Body.Token)
	if err != nil {
		return nil, err
	}
	c.actor = caller.User.Username
	view := verifiedView{Valid: true, Subject: caller.User.Username, Roles: caller.User.Roles}
	if caller.Expires != nil {
		view.Expires = caller.Expires.Unix()
	}
	return &body[verifiedView]{view}, nil
}

type logoutRequest struct {
	RefreshToken string `json:"refresh_token,omitempty" maxLength:"32768"`
}

func (s *Server) logout(ctx context.Context, c *call, in *body[*logoutRequest]) (*nothing, error) {
	caller, err := s.whoLogsOut(ctx, c, cmp.Or(in.Body, &logoutRequest{}).RefreshToken)
	if err != nil {
		return nil, err
	}
	if c.actor = caller.User.Username; caller.Login == "" && caller.User.Identity == nil {
		return nil, conflict("this token did not come from a login: revoke it under /api/v1/tokens")
	}
	return nil, s.store.Update(ctx, func(tx *kv.Tx) error { return accounts.EndDevice(tx, caller.User, caller.Device) })
}

func (s *Server) whoLogsOut(ctx context.Context, c *call, refreshToken string) (accounts.Caller, error) {
	switch {
	case refreshToken == "":
		err := s.authenticate(ctx, c)
		return accounts.Caller{User: c.User, Login: c.login, Device: c.device}, err
	case strings.HasPrefix(refreshToken, providerRefreshPrefix):
		login, user, err := c.openProviderLogin(refreshToken)
		return accounts.Caller{User: user, Device: login.Device}, err
	}
	return accounts.ByRefreshToken(c.catalog.state, refreshToken)
}
