package api

import (
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
)

func TestDevicesAreListedAndEndedOneByOne(t *testing.T) {
	r := newRig(t, config.Server{})
	r.stranger.post("/auth/signup", anaSignup+`}`).want(201)
	signIn := func(agent string) (client, string) {
		from := r.stranger.with("User-Agent", agent)
		tokens := from.login("ana", password).want(200)
		return from.bearing(tokens.at("access_token")), tokens.at("refresh_token")
	}
	laptop, _ := signIn("laptop")
	phone, phoneRefresh := signIn("phone")
	script := r.stranger.with("User-Agent", "cron").bearing(laptop.post("/tokens", `{"name": "nightly"}`).want(201).at("token"))
	script.get("/me").want(200)

	listed := laptop.get("/me/devices").want(200).has("items.*.user_agent", "laptop,phone,cron").has("items.*.kind", "login,login,token").
		has("items.*.current", "true,false,false").has("items.0.address", "127.0.0.1")
	r.admin.delete("/me/devices/" + listed.at("items.1.id")).want(404)
	laptop.delete("/me/devices/" + listed.at("items.1.id")).want(204)
	phone.get("/me").want(401)
	r.stranger.refresh(phoneRefresh).want(401)
	r.admin.delete("/users/ana/devices/" + listed.at("items.2.id")).want(204)
	script.get("/me").want(401)
	r.admin.get("/users/ana/devices").has("items.*.user_agent", "laptop")
}
