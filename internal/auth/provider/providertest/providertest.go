// Package providertest is a small OpenID Connect provider for tests. It signs in one user at once, and enforces PKCE.
package providertest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/oauth2"
)

// Provider is an http.Handler. Set Issuer to where it is served.
type Provider struct {
	Issuer string
	// Claims are laid over those of every token.
	Claims jwt.MapClaims

	mu      sync.Mutex
	key     *ecdsa.PrivateKey
	down    bool
	pending map[string]url.Values
}

// Rotate withdraws the key, and signs with a new one.
func (p *Provider) Rotate() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.key, _ = ecdsa.GenerateKey(elliptic.P256(), rand.Reader) // It cannot fail with this curve.
}

// SetDown makes every request fail with 502, or work again.
func (p *Provider) SetDown(down bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.down = down
}

// Token signs a token for the audience pgstow, with changes laid over its claims. Rotate must have been called.
func (p *Provider) Token(changes jwt.MapClaims) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.sign(changes)
}

func (p *Provider) sign(changes jwt.MapClaims) string {
	now := time.Now().Unix()
	claims := jwt.MapClaims{"iss": p.Issuer, "aud": "pgstow", "sub": "ana", "iat": now, "exp": now + 3600}
	maps.Copy(claims, p.Claims)
	maps.Copy(claims, changes)
	token, _ := jwt.NewWithClaims(jwt.SigningMethodES256, claims).SignedString(p.key) // The key fits the method.
	return token
}

func (p *Provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	reply := json.NewEncoder(w)
	switch {
	case p.down:
		w.WriteHeader(http.StatusBadGateway)
	case r.URL.Path == "/keys":
		_ = reply.Encode(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: p.key.Public(), Use: "sig"}}})
	case r.URL.Path == "/authorize":
		code, asked := rand.Text(), r.URL.Query()
		p.pending = map[string]url.Values{code: asked}
		http.Redirect(w, r, asked.Get("redirect_uri")+"?"+url.Values{"code": {code}, "state": {asked.Get("state")}}.Encode(), http.StatusFound)
	case r.URL.Path == "/token":
		nonce, ok := p.redeem(r)
		if !ok {
			w.WriteHeader(http.StatusBadRequest)
			_ = reply.Encode(map[string]string{"error": "invalid_grant"})
			return
		}
		_ = reply.Encode(map[string]string{
			"token_type": "Bearer", "access_token": "opaque", "refresh_token": "refresh me", "id_token": p.sign(jwt.MapClaims{"nonce": nonce}),
		})
	default:
		_ = reply.Encode(map[string]string{
			"issuer": p.Issuer, "jwks_uri": p.Issuer + "/keys", "authorization_endpoint": p.Issuer + "/authorize", "token_endpoint": p.Issuer + "/token",
		})
	}
}

func (p *Provider) redeem(r *http.Request) (nonce string, ok bool) {
	if r.FormValue("grant_type") == "refresh_token" {
		return "", r.FormValue("refresh_token") == "refresh me"
	}
	asked := p.pending[r.FormValue("code")]
	delete(p.pending, r.FormValue("code"))
	return asked.Get("nonce"), asked.Get("code_challenge_method") == "S256" && asked.Get("redirect_uri") == r.FormValue("redirect_uri") &&
		asked.Get("code_challenge") == oauth2.S256ChallengeFromVerifier(r.FormValue("code_verifier"))
}
