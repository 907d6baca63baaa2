package api

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/coreos/go-oidc/v3/oidc/oidctest"
	"github.com/golang-jwt/jwt/v5"

	"github.com/pgstow/pgstow/internal/auth/provider/providertest"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/test/pgtest"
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

func newProviderRig(t *testing.T) (*rig, *providertest.Provider) {
	theirs := &providertest.Provider{Claims: jwt.MapClaims{"roles": []string{"metrics"}, "name": "Ana", "sid": "one"}}
	theirs.Rotate()
	server := httptest.NewServer(theirs)
	t.Cleanup(server.Close)
	theirs.Issuer = server.URL
	return newRig(t, config.Server{OIDC: config.OIDC{Issuer: server.URL, Audience: "pgstow"}, RateLimit: config.RateLimit{Denials: 3}}), theirs
}

func TestAnOutageOrAWrongAudienceIsNotTakenForForgery(t *testing.T) {
	r, theirs := newProviderRig(t)
	for range 5 {
		r.stranger.bearing(theirs.Token(jwt.MapClaims{"aud": "wiki"})).get("/me").want(401, "wiki")
	}
	if log := r.log.String(); strings.Count(log, "token_audience=[wiki] expected=pgstow") != 1 {
		t.Errorf("the log does not name both audiences, once:\n%s", log)
	}
	theirs.Rotate()
	theirs.SetDown(true)
	ana := r.stranger.bearing(theirs.Token(nil))
	for range 5 {
		ana.get("/me").want(503, "identity provider")
	}
	r.stranger.login("admin", password).want(200)
	theirs.SetDown(false)
	pgtest.Eventually(t, "the token works again", func() bool { return ana.get("/me").status == 200 })
	r.admin.get("/alerts").has("items", "[]")
	r.admin.get("/audit?action=user.sync").has("items.*.target", "/users/oidc:ana").want(200, "roles=[metrics]")
}

func TestSigningInThroughTheProvider(t *testing.T) {
	r, _ := newProviderRig(t)
	r.stranger.get("/auth/oidc").has("enabled", "true")
	browser := &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	signIn := func(change func(finish *signInFinish)) answer {
		attempt := r.stranger.post("/auth/oidc/start", `{"redirect_uri": "https://pgstow.example/"}`).want(200)
		response, err := browser.Do(must(http.NewRequestWithContext(t.Context(), http.MethodGet, attempt.at("url"), nil)))
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		back := must(response.Location()).Query()
		attempt.has("state", back.Get("state"))
		finish := signInFinish{"https://pgstow.example/", back.Get("code"), attempt.at("code_verifier"), attempt.at("nonce")}
		change(&finish)
		return r.stranger.post("/auth/oidc/login", string(must(json.Marshal(finish))))
	}
	signIn(func(f *signInFinish) { f.Verifier = strings.Repeat("x", 43) }).want(401, "invalid_grant")
	signIn(func(f *signInFinish) { f.Nonce = "another" }).want(401, "another sign-in")

	tokens := signIn(func(*signInFinish) {}).want(200).lacks("refresh me")
	tokens = r.stranger.refresh(tokens.at("refresh_token")).want(200)
	ana := r.stranger.bearing(tokens.at("access_token"))
	ana.get("/me").want(200).has("username", "oidc:ana").has("name", "Ana").has("roles.*", "metrics")
	ana.get("/me/devices").has("items.*.kind", "provider").has("items.*.current", "true")
	r.stranger.refresh(providerRefreshPrefix + "bWFkZSB1cA").want(401)

	r.stranger.post("/auth/logout", `{"refresh_token": "`+tokens.at("refresh_token")+`"}`).want(204)
	ana.get("/me").want(401)
	r.stranger.refresh(tokens.at("refresh_token")).want(401)
	r.admin.get("/users/oidc:ana/devices").has("items", "[]")
}
