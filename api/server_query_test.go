package api

import (
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
)

func TestAParameterThatWouldBeIgnoredIsRefused(t *testing.T) {
	r := newRig(t, config.Server{})
	r.admin.get("/executions?tabel=orders").want(422, "did you mean table?")
	r.admin.get("/users?is_active=eq.false").want(422, "is_active", "limit, cursor")
	r.admin.get("/audit?actor=ana&actor=bo").want(422, "once")
	r.admin.post("/services?dry_run=true", `{"name": "made"}`).want(422, "dry_run")
	r.admin.get("/services?_=1700000000").want(200).has("items", "[]")
	r.admin.get("//health?probe=1").want(200)
	r.stranger.get("/users?typo=1").want(401)
}
