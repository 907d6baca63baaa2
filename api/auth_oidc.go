package api

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/auth/provider"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/history/audit"
)

func (s *Server) oidcRoutes() {
	route(s, op{id: "auth.oidc", method: http.MethodGet, path: "/auth/oidc", summary: "Whether one can sign in through an identity provider", need: public},
		func(context.Context, *call, *nothing) (*body[oidcView], error) {
			issuer := s.options.Config.OIDC.Issuer
			return &body[oidcView]{oidcView{issuer != "", issuer}}, nil
		})
	route(s, op{id: "auth.oidc_start", method: http.MethodPost, path: "/auth/oidc/start", summary: "Begin a sign-in at the identity provider, with PKCE",
		need: public, repeatable: true}, s.startSignIn)
	route(s, op{id: "auth.oidc_login", method: http.MethodPost, path: "/auth/oidc/login", summary: "Trade the code of a sign-in for tokens",
		need: public, repeatable: true}, s.finishSignIn)
}

type oidcView struct {
	Enabled bool   `json:"enabled"`
	Issuer  string `json:"issuer"`
}

type signInStart struct {
	RedirectURI string `json:"redirect_uri" minLength:"1" maxLength:"2000" doc:"An address that is registered at the provider"`
}

type signInFinish struct {
	RedirectURI string `json:"redirect_uri" minLength:"1" maxLength:"2000"`
	Code        string `json:"code" minLength:"1" maxLength:"8192"`
	Verifier    string `json:"code_verifier" minLength:"43" maxLength:"128"`
	Nonce       string `json:"nonce" minLength:"1" maxLength:"200"`
}

var errNoProvider = notFound("no identity provider is configured: set oidc in the configuration")

func (s *Server) startSignIn(ctx context.Context, _ *call, in *body[signInStart]) (*body[provider.Attempt], error) {
	if s.options.Config.OIDC.Issuer == "" {
		return nil, errNoProvider
	}
	attempt, err := s.provider.Begin(ctx, in.Body.RedirectURI)
	return &body[provider.Attempt]{attempt}, err
}

func (s *Server) finishSignIn(ctx context.Context, c *call, in *body[signInFinish]) (*body[tokensView], error) {
	if s.options.Config.OIDC.Issuer == "" {
		return nil, errNoProvider
	}
	grant, err := s.provider.Finish(ctx, provider.Attempt{Nonce: in.Body.Nonce, Verifier: in.Body.Verifier}, in.Body.RedirectURI, in.Body.Code)
	if err != nil {
		return nil, err
	}
	return s.granted(ctx, c, grant)
}

// providerRefreshPrefix marks a refresh token that is a sealed providerLogin.
const providerRefreshPrefix = "oidc:"

// providerLogin wraps the provider's refresh token, so that ending its device here also ends its refreshes.
type providerLogin struct {
	Refresh string    `json:"refresh"`
	UserID  string    `json:"user_id"`
	Device  string    `json:"device"`
	Issued  time.Time `json:"issued"`
}

// granted answers a sign-in or a refresh. The access token is the provider's own, so the provider sets how long it lasts.
func (s *Server) granted(ctx context.Context, c *call, grant provider.Grant) (*body[tokensView], error) {
	caller, err := s.providerCaller(ctx, c, grant.Identity)
	if err != nil {
		return nil, err
	}
	c.actor = caller.User.Username
	if err := s.store.Update(ctx, func(tx *kv.Tx) error { return accounts.NoteUse(tx, caller.User, caller.Device, c.client()) }); err != nil {
		return nil, err
	}
	text, err := json.Marshal(providerLogin{grant.Refresh, caller.User.ID, caller.Device, time.Now()})
	if err != nil {
		return nil, err
	}
	sealed, err := c.catalog.state.Key().Seal(string(text))
	lasts := int(time.Until(grant.Identity.ExpiresAt).Seconds())
	return &body[tokensView]{tokensView{grant.Bearer, "Bearer", lasts, providerRefreshPrefix + base64.RawURLEncoding.EncodeToString(sealed)}}, err
}

// openProviderLogin reads a refresh token that granted made, if its account and its device still work.
func (c *call) openProviderLogin(token string) (login providerLogin, user accounts.User, err error) {
	sealed, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(token, providerRefreshPrefix))
	if err != nil {
		return login, user, accounts.ErrBadToken
	}
	text, err := c.catalog.state.Unseal(sealed)
	if err != nil || json.Unmarshal([]byte(text), &login) != nil {
		return login, user, accounts.ErrBadToken
	}
	user, ok := accounts.ByID(c.catalog.state, login.UserID)
	if c.actor = user.Username; !ok || !user.Active {
		return login, user, accounts.ErrExpired
	}
	return login, user, accounts.CheckSession(c.catalog.state, user, login.Device, login.Issued)
}

func (s *Server) refreshAtProvider(ctx context.Context, c *call, token string) (*body[tokensView], error) {
	login, _, err := c.openProviderLogin(token)
	if err != nil {
		return nil, err
	}
	if login.Refresh == "" || s.options.Config.OIDC.Issuer == "" {
		return nil, accounts.ErrExpired
	}
	grant, err := s.provider.Refresh(ctx, login.Refresh)
	if err != nil {
		return nil, err
	}
	return s.granted(ctx, c, grant)
}

func (s *Server) byProviderToken(ctx context.Context, c *call, token string) (accounts.Caller, error) {
	identity, err := s.provider.Verify(ctx, token)
	if err != nil {
		return accounts.Caller{}, err
	}
	return s.providerCaller(ctx, c, identity)
}

// providerCaller keeps an account for each subject of the identity provider, so that it can own exports
// and be deactivated like any other.
func (s *Server) providerCaller(ctx context.Context, c *call, identity accounts.Identity) (accounts.Caller, error) {
	user, current := identity.Account(c.catalog.state)
	if !current {
		var err error
		if user, err = s.storeIdentity(ctx, c, identity); err != nil {
			return accounts.Caller{}, err
		}
	}
	if !user.Active {
		return accounts.Caller{}, accounts.ErrExpired
	}
	caller := accounts.Caller{User: user, Device: identity.Device(), Expires: &identity.ExpiresAt}
	return caller, accounts.CheckSession(c.catalog.state, user, caller.Device, identity.IssuedAt)
}

// storeIdentity brings an account up to date with a token, and audits a change of its roles.
func (s *Server) storeIdentity(ctx context.Context, c *call, identity accounts.Identity) (user accounts.User, err error) {
	known, err := s.known(ctx, c.catalog)
	if err != nil {
		return user, err
	}
	roles := []string{}
	for _, given := range identity.Roles {
		if role, err := known.Normalize(given); err == nil { // The others are for other applications.
			roles = append(roles, role)
		}
	}
	err = s.store.Update(ctx, func(tx *kv.Tx) (err error) {
		before, _ := identity.Account(tx)
		if user, err = identity.Store(tx, roles); err != nil || slices.Equal(before.Roles, user.Roles) {
			return err
		}
		return audit.Stage(tx, audit.Entry{
			Actor: user.Username, Address: c.address, RequestID: c.id, Action: "user.sync", Target: "/users/" + user.Username, Outcome: audit.OK,
			Detail: map[string]string{"before": summary(before), "after": summary(user)},
		})
	})
	return user, err
}
