package api

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/config"
)

func (c client) login(username, password string) answer {
	return c.post("/auth/login", fmt.Sprintf(`{"username": %q, "password": %q}`, username, password))
}

func (c client) refresh(token string) answer {
	return c.post("/auth/token/refresh", `{"refresh_token": "`+token+`"}`)
}

const anaSignup = `{"username": "ana", "email": "ana@example.com", "password": "` + password + `"`

func TestSignupGivesNoRolesWhateverTheBodySays(t *testing.T) {
	r := newRig(t, config.Server{})
	r.stranger.post("/auth/signup", anaSignup+`, "roles": ["admin"], "is_admin": true, "email_verified": true}`).
		want(201).has("roles", "[]").has("email_verified", "false").lacks(password)
	ana := r.stranger.bearing(r.stranger.login("ana", password).want(200).has("token_type", "Bearer").at("access_token"))
	ana.get("/me").want(200).has("username", "ana").has("is_admin", "false")
	ana.get("/users").want(403)

	r.stranger.post("/auth/signup", anaSignup+`}`).want(409)
	r.stranger.post("/auth/signup", `{"username": "ADMIN", "email": "a@example.com", "password": "long enough"}`).want(409)
	r.stranger.post("/auth/signup", `{"username": "oidc:7", "email": "a@example.com", "password": "long enough"}`).want(422, "username")
	r.stranger.post("/auth/signup", `{"username": "bo", "email": "Bo <bo@example.com>", "password": "long enough"}`).want(422, "email")
	r.stranger.post("/auth/signup", `{"username": "bo", "email": "bo@example.com", "password": "hunter2"}`).want(422, "password").lacks("hunter2")
	r.stranger.post("/auth/signup", `{"username": "bo", "password": "hunter2hunter2"`).want(400).lacks("hunter2")

	// Typing it at signup does not keep the address from its owner, and does not make it hers.
	r.admin.post("/users", `{"username": "real", "email": "ana@example.com", "password": "long enough"}`).want(201)
	r.admin.patch("/users/ana", `{"email_verified": true}`).want(409)

	// Signup answers alike for an address that has an account and one that has none.
	for i, email := range []string{"ana@example.com", "unknown@example.com"} {
		r.stranger.post("/auth/signup", fmt.Sprintf(`{"username": "probe%d", "email": %q, "password": "long enough"}`, i, email)).
			want(201).has("email", email).has("email_verified", "false")
	}
	if owner, _ := accounts.ByVerifiedEmail(r.store.Local(), "ana@example.com"); owner.Username != "real" {
		t.Errorf("the address now belongs to %q", owner.Username)
	}
}

func TestSignupCanBeSwitchedOff(t *testing.T) {
	newRig(t, config.Server{Signup: new(false)}).stranger.post("/auth/signup", anaSignup+`}`).want(403, "switched off")
}

func TestReusingARefreshTokenEndsOnlyThatLogin(t *testing.T) {
	r := newRig(t, config.Server{})
	first := r.stranger.login("admin", password).want(200).at("refresh_token")
	id, _, _ := strings.Cut(first, ".")
	r.stranger.refresh(id + ".made.up").want(401)
	second := r.stranger.refresh(first).want(200)
	r.stranger.bearing(second.at("access_token")).get("/me").want(200)

	r.stranger.refresh(first).want(401, "already used")
	r.stranger.refresh(second.at("refresh_token")).want(401)
	r.stranger.bearing(second.at("access_token")).get("/me").want(401)
	r.admin.get("/alerts").want(200).has("items.*.kind", "token_reuse")
}

func TestLoginsEnd(t *testing.T) {
	r := newRig(t, config.Server{})
	r.stranger.post("/auth/signup", anaSignup+`}`).want(201)
	secret := password
	for why, end := range map[string]func(ana client, refresh string){
		"logout": func(ana client, _ string) { ana.post("/auth/logout", "").want(204) },
		"logout by refresh token": func(_ client, refresh string) {
			r.stranger.post("/auth/logout", `{"refresh_token": "`+refresh+`"}`).want(204)
		},
		"a new password": func(ana client, _ string) {
			ana.post("/me/password", `{"current_password": "guess", "new_password": "whatever it is"}`).want(403)
			ana.post("/me/password", `{"current_password": "`+secret+`", "new_password": "`+secret+`!"}`).want(204)
			r.stranger.login("ana", secret).want(401)
			secret += "!"
		},
		"deactivation, even if undone": func(client, string) {
			r.admin.patch("/users/ana", `{"is_active": false}`).want(200)
			r.stranger.login("ana", secret).want(401)
			r.admin.patch("/users/ana", `{"is_active": true}`).want(200)
		},
		"a new account of the same name": func(client, string) {
			r.admin.delete("/users/ana").want(204)
			r.admin.post("/users", `{"username": "ana", "password": "`+secret+`"}`).want(201)
		},
	} {
		t.Log(why)
		tokens := r.stranger.login("ana", secret).want(200)
		access, verify := tokens.at("access_token"), `{"token": "`+tokens.at("access_token")+`"}`
		r.stranger.post("/auth/token/verify", verify).want(200).has("sub", "ana")
		end(r.stranger.bearing(access), tokens.at("refresh_token"))
		r.stranger.bearing(access).get("/me").want(401)
		r.stranger.post("/auth/token/verify", verify).want(401)
		r.stranger.refresh(tokens.at("refresh_token")).want(401)
	}
}

// Expired tokens are tried in package accounts, which can move the clock.
func TestForgedTokensAreRefused(t *testing.T) {
	r := newRig(t, config.Server{})
	tokens := r.stranger.login("admin", password).want(200)
	claims := jwt.MapClaims{}
	genuine, parts, err := jwt.NewParser().ParseUnverified(tokens.at("access_token"), claims)
	if expires := must(claims.GetExpirationTime()); err != nil || claims["sub"] != "admin" || fmt.Sprint(claims["roles"]) != "[admin]" || time.Until(expires.Time) <= 0 {
		t.Fatalf("the claims are %v, %v", claims, err)
	}
	forge := func(method jwt.SigningMethod, key any) string {
		token := jwt.NewWithClaims(method, claims)
		token.Header["kid"] = genuine.Header["kid"]
		return must(token.SignedString(key))
	}
	longer := strings.Replace(string(must(base64.RawURLEncoding.DecodeString(parts[1]))), `"exp":`, `"exp":9`, 1)
	for why, token := range map[string]string{
		"alg none":        forge(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType),
		"another key":     forge(jwt.SigningMethodHS256, []byte("guess")),
		"the empty key":   forge(jwt.SigningMethodHS256, []byte{}),
		"another method":  forge(jwt.SigningMethodHS512, []byte("guess")),
		"changed claims":  parts[0] + "." + base64.RawURLEncoding.EncodeToString([]byte(longer)) + "." + parts[2],
		"no signature":    parts[0] + "." + parts[1] + ".",
		"a refresh token": tokens.at("refresh_token"),
		"no API token":    "pgstow___",
		"nonsense":        "a.b.c",
	} {
		t.Log(why)
		if r.stranger.bearing(token).get("/me").want(401).header.Get("WWW-Authenticate") == "" {
			t.Error("a 401 must say how to authenticate")
		}
	}
	r.stranger.refresh(tokens.at("access_token")).want(401)
}

func TestKeysRotate(t *testing.T) {
	r := newRig(t, config.Server{})
	r.admin.post("/system/keys/rotate", "").want(200)
	tokens := r.stranger.login("admin", password).want(200)
	r.admin.post("/system/keys/rotate", `{"revoke": true}`).want(200)
	r.admin.get("/me").want(401)
	r.stranger.bearing(tokens.at("access_token")).get("/me").want(401)
	r.stranger.bearing(r.stranger.refresh(tokens.at("refresh_token")).want(200).at("access_token")).get("/me").want(200)
}

func TestAPITokensHaveTheirUsersRightsUntilRevoked(t *testing.T) {
	r := newRig(t, config.Server{})
	ana, bo := r.user("ana", "metrics"), r.user("bo")
	made := ana.post("/tokens", `{"name": "prometheus", "expires_in": "1y"}`).want(201)
	script := r.stranger.bearing(made.at("token"))
	script.get("//metrics").want(200, "up 1")
	script.post("/tokens", `{"name": "heir"}`).want(403)
	r.stranger.bearing(made.at("token") + "x").get("/me").want(401)
	ana.get("/tokens").want(200).has("items.*.name", "prometheus").lacks(made.at("token"))
	ana.post("/tokens", `{"name": "x", "expires_in": "5"}`).want(422, "expires_in")
	bo.get("/tokens").want(200).has("items", "[]")
	bo.delete("/tokens/" + made.at("id")).want(404)
	bo.post("/tokens", `{"name": "x", "username": "ana"}`).want(403)

	r.admin.patch("/users/ana", `{"remove_roles": ["metrics"]}`).want(200)
	script.get("//metrics").want(403)
	ana.delete("/tokens/" + made.at("id")).want(204)
	script.get("/me").want(401)
}

func TestTheLastAdminStaysAndCanBeReset(t *testing.T) {
	r := newRig(t, config.Server{})
	r.admin.delete("/users/admin").want(409, "last active admin")
	r.admin.patch("/users/admin", `{"roles": []}`).want(409)
	r.admin.patch("/users/admin", `{"is_active": false}`).want(409)
	r.admin.post("/users", `{"username": "root", "password": "long enough", "roles": ["admin"]}`).want(201)
	r.admin.patch("/users/admin", `{"roles": [], "is_active": false}`).want(200)

	if err := accounts.ResetAdmin(t.Context(), r.store, "a new beginning"); err != nil {
		t.Fatal(err)
	}
	r.admin.get("/me").want(401)
	r.stranger.bearing(r.stranger.login("admin", "a new beginning").want(200).at("access_token")).get("/users").want(200)
}
