package accounts

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/golang-jwt/jwt/v5"

	"github.com/pgstow/pgstow/internal/control/kv"
)

// externalPrefix leads the username of a provider's account. No other username holds a colon.
const externalPrefix = "oidc:"

const providerTimeout = 5 * time.Second

// ErrProvider means that the identity provider did not answer.
var ErrProvider = errors.New("the identity provider is not available")

// Identity is what a provider's token says.
type Identity struct {
	Issuer        string    `json:"issuer"`
	Subject       string    `json:"subject"`
	Email         string    `json:"email,omitempty"`
	EmailVerified bool      `json:"email_verified,omitempty"`
	Roles         []string  `json:"roles"`
	IssuedAt      time.Time `json:"issued_at"`
	ExpiresAt     time.Time `json:"expires_at"`
}

// Provider checks the tokens of one OpenID Connect provider. It reaches out only when it meets one.
type Provider struct {
	Issuer, Audience, RolesClaim string

	mu       sync.Mutex
	verifier *oidc.IDTokenVerifier
	failure  error
	failed   time.Time
}

// Issued reports whether a token claims to be this provider's. It proves nothing.
func (p *Provider) Issued(token string) bool {
	if p.Issuer == "" {
		return false
	}
	var said jwt.RegisteredClaims
	_, _, err := jwt.NewParser().ParseUnverified(token, &said)
	return err == nil && said.Issuer == p.Issuer
}

func (p *Provider) discover(ctx context.Context) (*oidc.IDTokenVerifier, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.verifier != nil || time.Since(p.failed) < time.Second {
		return p.verifier, p.failure
	}
	found, err := oidc.NewProvider(oidc.ClientContext(context.WithoutCancel(ctx), &http.Client{Timeout: providerTimeout}), p.Issuer)
	if err != nil {
		p.failure, p.failed = fmt.Errorf("%w: %w", ErrProvider, err), time.Now()
		return nil, p.failure
	}
	p.failure = nil
	p.verifier = found.Verifier(&oidc.Config{ClientID: p.Audience, SupportedSigningAlgs: []string{oidc.RS256, oidc.PS256, oidc.ES256}})
	return p.verifier, nil
}

// Verify checks a token's signature, issuer, audience and expiry.
func (p *Provider) Verify(ctx context.Context, token string) (Identity, error) {
	verifier, err := p.discover(ctx)
	if err != nil {
		return Identity{}, err
	}
	verified, err := verifier.Verify(ctx, token)
	if _, expired := errors.AsType[*oidc.TokenExpiredError](err); expired {
		return Identity{}, ErrExpired
	}
	var all map[string]json.RawMessage
	if err != nil || verified.Subject == "" || verified.Claims(&all) != nil {
		return Identity{}, ErrBadToken
	}
	email := claim[string](all, "email")
	return Identity{
		Issuer: p.Issuer, Subject: verified.Subject, Email: email, EmailVerified: claim[bool](all, "email_verified"),
		Roles:    append(claim[[]string](all, p.RolesClaim), strings.Fields(claim[string](all, p.RolesClaim))...),
		IssuedAt: verified.IssuedAt, ExpiresAt: verified.Expiry,
	}, nil
}

// claim reads a claim by its whole name, which may be a URL, or else by a dotted path. One that is
// absent or of another type is zero.
func claim[T any](all map[string]json.RawMessage, name string) (value T) {
	if raw, ok := all[name]; ok {
		if json.Unmarshal(raw, &value) != nil {
			return *new(T)
		}
		return value
	}
	if outer, inner, ok := strings.Cut(name, "."); ok {
		return claim[T](claim[map[string]json.RawMessage](all, outer), inner)
	}
	return value
}

// Account finds the stored account of an identity, and reports whether it is up to date.
// An older token never brings back roles that a newer one took away.
func (id Identity) Account(r kv.Reader) (user User, current bool) {
	user, err := Get(r, externalPrefix+id.Subject)
	if err != nil || user.Identity.Issuer != id.Issuer {
		return User{}, false
	}
	known := user.Identity
	return user, known.IssuedAt.After(id.IssuedAt) || known.IssuedAt.Equal(id.IssuedAt) && slices.Equal(known.Roles, id.Roles)
}

// Store makes or updates the account of an identity, with roles as access spells them.
func (id Identity) Store(tx *kv.Tx, roles []string) (User, error) {
	user, current := id.Account(tx)
	if current {
		return user, nil
	}
	if user.ID == "" {
		user = NewUser(externalPrefix + id.Subject)
		// The same subject at another provider is another person.
		if other, err := Get(tx, user.Username); err == nil {
			if err := Delete(tx, other); err != nil {
				return User{}, err
			}
		}
	}
	user.Identity, user.Roles, user.Email, user.EmailVerified = &id, roles, "", false
	if owner, taken := ByVerifiedEmail(tx, id.Email); validEmail(id.Email) && (!taken || owner.ID == user.ID) {
		user.Email, user.EmailVerified = id.Email, id.EmailVerified
	}
	return user, Put(tx, user)
}
