package api

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"maps"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/coreos/go-oidc/v3/oidc/oidctest"
	"github.com/golang-jwt/jwt/v5"

	"github.com/pgstow/pgstow/internal/control/config"
)

func TestTokensOfAnIdentityProvider(t *testing.T) {
	key, otherKey := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	provider := &oidctest.Server{PublicKeys: []oidctest.PublicKey{{PublicKey: key.Public(), KeyID: "one", Algorithm: oidc.ES256}}}
	server := httptest.NewServer(provider)
	t.Cleanup(server.Close)
	provider.SetIssuer(server.URL)
	r := newRig(t, config.Server{OIDC: config.OIDC{Issuer: server.URL, Audience: "pgstow", RolesClaim: "realm.roles"}})

	now := time.Now().Unix()
	signed := func(method jwt.SigningMethod, key any, changes jwt.MapClaims) client {
		claims := jwt.MapClaims{
			"iss": server.URL, "aud": "pgstow", "sub": "admin", "iat": now, "exp": now + 3600,
			"email": "sso@example.com", "email_verified": true, "realm": map[string][]string{"roles": {"metrics", "for-another-app"}},
		}
		maps.Copy(claims, changes)
		token := jwt.NewWithClaims(method, claims)
		token.Header["kid"] = "one"
		return r.stranger.bearing(must(token.SignedString(key)))
	}
	good := signed(jwt.SigningMethodES256, key, nil)
	good.get("/me").want(200).has("username", "oidc:admin").has("roles", `["metrics"]`).has("email_verified", "true")
	good.get("//metrics").want(200)
	good.get("/users").want(403)
	good.post("/tokens", `{"name": "for ever"}`).want(403)
	r.stranger.login("oidc:admin", "").want(401)

	for _, bad := range []client{
		signed(jwt.SigningMethodES256, otherKey, nil),
		signed(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, nil),
		signed(jwt.SigningMethodHS256, must(x509.MarshalPKIXPublicKey(key.Public())), nil),
		signed(jwt.SigningMethodES256, key, jwt.MapClaims{"aud": "another"}),
		signed(jwt.SigningMethodES256, key, jwt.MapClaims{"iss": server.URL + "/another"}),
		signed(jwt.SigningMethodES256, key, jwt.MapClaims{"exp": now - 60}),
		signed(jwt.SigningMethodES256, key, jwt.MapClaims{"sub": ""}),
	} {
		bad.get("/me").want(401)
	}

	signed(jwt.SigningMethodES256, key, jwt.MapClaims{"iat": now + 1, "realm": nil}).get("/me").want(200).has("roles", "[]")
	good.get("//metrics").want(403) // The older token does not bring the role back.
	r.admin.patch("/users/oidc:admin", `{"roles": ["admin"]}`).want(409)
	r.admin.patch("/users/oidc:admin", `{"is_active": false}`).want(200)
	signed(jwt.SigningMethodES256, key, jwt.MapClaims{"iat": now + 2}).get("/me").want(401)
}
