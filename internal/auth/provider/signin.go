package provider

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/pgstow/pgstow/internal/auth/accounts"
)

// ErrRefused means that the provider, or a check of its answer, turned a sign-in or a refresh down.
var ErrRefused = errors.New("the sign-in at the identity provider failed")

// Attempt is one sign-in by authorization code with PKCE. The browser keeps it, so any node can finish it.
type Attempt struct {
	URL      string `json:"url" doc:"Where to send the browser"`
	State    string `json:"state" doc:"Must equal the state that comes back"`
	Nonce    string `json:"nonce"`
	Verifier string `json:"code_verifier"`
}

// Grant is the outcome of a sign-in or a refresh.
type Grant struct {
	// Bearer is the provider's token that Verify accepts, and Identity what it says.
	Bearer   string
	Identity accounts.Identity
	// Refresh is empty if the provider gives no refresh token.
	Refresh string
}

func (p *Provider) oauth(ctx context.Context, redirectURI string) (*oauth2.Config, error) {
	if _, err := p.keys(ctx, time.Now().Add(-keysFresh), time.Now().Add(-keysUsable)); err != nil {
		return nil, err
	}
	endpoint := p.last.Load().endpoint
	// Left to guess, the library would try one way and then the other, and a code works only once.
	if endpoint.AuthStyle = oauth2.AuthStyleInParams; p.config.ClientSecret != "" {
		endpoint.AuthStyle = oauth2.AuthStyleInHeader
	}
	scopes := slices.DeleteFunc(slices.Clone(p.config.Scopes), func(scope string) bool { return scope == oidc.ScopeOpenID })
	return &oauth2.Config{
		ClientID: p.config.ClientID, ClientSecret: p.config.ClientSecret, Endpoint: endpoint, RedirectURL: redirectURI,
		Scopes: append([]string{oidc.ScopeOpenID}, scopes...),
	}, nil
}

// Begin starts a sign-in that the provider will send back to redirectURI, if it knows that address.
func (p *Provider) Begin(ctx context.Context, redirectURI string) (Attempt, error) {
	client, err := p.oauth(ctx, redirectURI)
	if err != nil {
		return Attempt{}, err
	}
	a := Attempt{State: rand.Text(), Nonce: rand.Text(), Verifier: oauth2.GenerateVerifier()}
	a.URL = client.AuthCodeURL(a.State, oauth2.S256ChallengeOption(a.Verifier), oidc.Nonce(a.Nonce))
	return a, nil
}

// Finish trades the code of a sign-in for tokens.
func (p *Provider) Finish(ctx context.Context, a Attempt, redirectURI, code string) (Grant, error) {
	client, err := p.oauth(ctx, redirectURI)
	if err != nil {
		return Grant{}, err
	}
	tokens, err := client.Exchange(oidc.ClientContext(ctx, p.client), code, oauth2.VerifierOption(a.Verifier))
	if err != nil {
		return Grant{}, tokenFailure(err)
	}
	id, err := p.verifyFor(ctx, idToken(tokens), p.config.ClientID)
	if err != nil {
		return Grant{}, err
	}
	if id.Nonce != a.Nonce {
		return Grant{}, fmt.Errorf("%w: its answer belongs to another sign-in", ErrRefused)
	}
	return p.grant(ctx, tokens)
}

// Refresh asks the provider for new tokens, which it may refuse once the user has signed out there.
func (p *Provider) Refresh(ctx context.Context, refreshToken string) (Grant, error) {
	client, err := p.oauth(ctx, "")
	if err != nil {
		return Grant{}, err
	}
	tokens, err := client.TokenSource(oidc.ClientContext(ctx, p.client), &oauth2.Token{RefreshToken: refreshToken}).Token()
	if err != nil {
		return Grant{}, tokenFailure(err)
	}
	return p.grant(ctx, tokens)
}

// grant prefers the access token, which is where most providers put roles, if it is meant for pgstow.
func (p *Provider) grant(ctx context.Context, tokens *oauth2.Token) (Grant, error) {
	err := fmt.Errorf("%w: it gave no JWT", ErrRefused)
	for _, bearer := range []string{tokens.AccessToken, idToken(tokens)} {
		if !p.Issued(bearer) {
			continue
		}
		var identity accounts.Identity
		if identity, err = p.Verify(ctx, bearer); err == nil {
			return Grant{bearer, identity, tokens.RefreshToken}, nil
		}
	}
	return Grant{}, err
}

func idToken(tokens *oauth2.Token) string {
	token, _ := tokens.Extra("id_token").(string)
	return token
}

// tokenFailure quotes only the provider's error code, since the rest of its answer may repeat the request.
func tokenFailure(err error) error {
	answer, ok := errors.AsType[*oauth2.RetrieveError](err)
	switch {
	case !ok:
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	case answer.Response.StatusCode >= http.StatusInternalServerError || answer.Response.StatusCode == http.StatusTooManyRequests:
		return fmt.Errorf("%w: its token endpoint answered %s", ErrUnavailable, answer.Response.Status)
	}
	return fmt.Errorf("%w: it answered %d %.60s", ErrRefused, answer.Response.StatusCode, answer.ErrorCode)
}
