// Package provider talks to an OpenID Connect provider: it checks its tokens, and signs the console in.
// It reaches out only when it meets a token or a sign-in.
package provider

import (
	"cmp"
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/sync/semaphore"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/config"
)

const callTimeout = 5 * time.Second

// ErrUnavailable means that the provider did not answer, so that a token is neither good nor forged.
var ErrUnavailable = errors.New("the identity provider is not available")

// AudienceError is a genuine token that is meant for another application.
type AudienceError struct {
	Got  []string
	Want string
}

func (e *AudienceError) Error() string {
	return fmt.Sprintf("the token's audience is %.200q, and pgstow accepts %q", e.Got, e.Want)
}

// Provider is one OpenID Connect provider.
type Provider struct {
	config config.OIDC
	client *http.Client

	// fetching admits one fetch at a time.
	fetching *semaphore.Weighted
	last     atomic.Pointer[fetched]
}

// New makes a provider. Without an issuer it has issued nothing.
func New(c config.OIDC) *Provider {
	p := &Provider{config: c, client: &http.Client{Timeout: callTimeout}, fetching: semaphore.NewWeighted(1)}
	p.last.Store(&fetched{})
	return p
}

// Issued reports whether a token says that it is this provider's. It proves nothing.
func (p *Provider) Issued(token string) bool {
	if p.config.Issuer == "" {
		return false
	}
	var said jwt.RegisteredClaims
	_, _, err := jwt.NewParser().ParseUnverified(token, &said)
	return err == nil && said.Issuer == p.config.Issuer
}

// Verify checks a token's signature, issuer, audience and expiry.
func (p *Provider) Verify(ctx context.Context, token string) (accounts.Identity, error) {
	verified, err := p.verifyFor(ctx, token, p.config.Audience)
	if err != nil {
		return accounts.Identity{}, err
	}
	var all claims
	if verified.Subject == "" || verified.Claims(&all) != nil {
		return accounts.Identity{}, accounts.ErrBadToken
	}
	roles := p.config.RolesClaim
	return accounts.Identity{
		Issuer: p.config.Issuer, Subject: verified.Subject, Name: fmt.Sprintf("%.200s", claim[string](all, "name")),
		Email: claim[string](all, "email"), EmailVerified: claim[bool](all, "email_verified"),
		Roles:    append(claim[[]string](all, roles), strings.Fields(claim[string](all, roles))...),
		IssuedAt: verified.IssuedAt, ExpiresAt: verified.Expiry, Session: cmp.Or(claim[string](all, "sid"), claim[string](all, "azp")),
	}, nil
}

func (p *Provider) verifyFor(ctx context.Context, token, audience string) (*oidc.IDToken, error) {
	asked := time.Now()
	keys, err := p.keys(ctx, asked.Add(-keysFresh), asked.Add(-keysUsable))
	if err != nil {
		return nil, err
	}
	verified, err := p.check(ctx, token, keys)
	if errors.Is(err, accounts.ErrBadToken) {
		// Only the provider's present keys can tell a forgery from a new key.
		if keys, err = p.keys(ctx, asked, asked); err != nil {
			return nil, err
		}
		verified, err = p.check(ctx, token, keys)
	}
	if err != nil {
		return nil, err
	}
	if !slices.Contains(verified.Audience, audience) {
		return nil, &AudienceError{verified.Audience, audience}
	}
	return verified, nil
}

func (p *Provider) check(ctx context.Context, token string, keys []crypto.PublicKey) (*oidc.IDToken, error) {
	verified, err := oidc.NewVerifier(p.config.Issuer, &oidc.StaticKeySet{PublicKeys: keys}, &oidc.Config{
		SkipClientIDCheck: true, SupportedSigningAlgs: []string{oidc.RS256, oidc.PS256, oidc.ES256},
	}).Verify(ctx, token)
	if _, expired := errors.AsType[*oidc.TokenExpiredError](err); expired {
		return nil, accounts.ErrExpired
	}
	if err != nil {
		return nil, accounts.ErrBadToken
	}
	return verified, nil
}

type claims map[string]json.RawMessage

// claim reads a claim by a dotted path. A dot may also be part of a name, as in a URL or a client's id.
// One that is absent or of another type is zero.
func claim[T any](all claims, path string) (value T) {
	if json.Unmarshal(all.find(path), &value) != nil {
		return *new(T)
	}
	return value
}

// find prefers the longest name at each level.
func (c claims) find(path string) json.RawMessage {
	if raw, ok := c[path]; ok {
		return raw
	}
	for dot := strings.LastIndex(path, "."); dot >= 0; dot = strings.LastIndex(path[:dot], ".") {
		var inner claims
		if json.Unmarshal(c[path[:dot]], &inner) != nil {
			continue
		}
		if raw := inner.find(path[dot+1:]); raw != nil {
			return raw
		}
	}
	return nil
}
