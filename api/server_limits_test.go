package api

import (
	"fmt"
	"net/http"
	"net/netip"
	"testing"

	"github.com/pgstow/pgstow/api/internal/clientaddr"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/test/pgtest"
)

func behindProxy(limit config.RateLimit) config.Server {
	limit.TrustedProxies = []string{"127.0.0.1"}
	return config.Server{RateLimit: limit}
}

// from names an address in a header; the request itself stays on loopback.
func (c client) from(address string) client { return c.with("X-Forwarded-For", address) }

func wantLocked(a answer) {
	a.t.Helper()
	if a.want(429).header.Get("Retry-After") == "" {
		a.t.Error("a 429 must say how long to wait")
	}
}

func TestWrongPasswordsLockOutTheStrangerAndNotTheAdmin(t *testing.T) {
	r := newRig(t, behindProxy(config.RateLimit{FailedLogins: 2}))
	stranger, office := r.stranger.from("192.0.2.1"), r.stranger.from("192.0.2.2")
	stranger.login("admin", "guess").want(401)
	stranger.login("ADMIN", "guess").want(401)
	wantLocked(stranger.login("admin", password))
	office.login("admin", password).want(200)
	r.admin.from("192.0.2.1").get("/alerts").want(200, "192.0.2.1").has("items.*.kind", "failed_logins")
	r.admin.get("/audit?action=auth.login").want(200).lacks("guess", password).
		has("items.*.outcome", "ok,denied,denied").has("items.*.address", "192.0.2.2,192.0.2.1,192.0.2.1")

	for i := range 2 * sprayFactor {
		office.login(fmt.Sprint("user", i), "guess").want(401)
	}
	wantLocked(office.login("another", "guess"))
	office.login("admin", password).want(200) // The admin has logged in from there before.
}

func TestDenialsLockOutTheCallerForAWhile(t *testing.T) {
	r := newRig(t, config.Server{RateLimit: config.RateLimit{Denials: 3, Lockout: "3s"}})
	ana := r.user("ana")
	for _, caller := range []client{ana, r.stranger.bearing("a.b.c")} {
		pgtest.Eventually(t, "the caller is locked out", func() bool { return caller.get("/users").status == http.StatusTooManyRequests })
	}
	r.admin.get("/alerts").want(200, "user ana", "address 127.0.0.1")
	r.admin.get("/audit?actor=ana&limit=3").want(200).has("items.*.outcome", "denied,denied,denied")
	pgtest.Eventually(t, "the lock ends", func() bool { return ana.get("/me").status == http.StatusOK })
	ana.get("/alerts").want(200).has("items", "[]")
}

func TestRateLimits(t *testing.T) {
	r := newRig(t, behindProxy(config.RateLimit{PerUser: 5, PerAddress: 8}))
	ana, bo := r.user("ana").from("192.0.2.1"), r.user("bo").from("192.0.2.1")
	served := func(c client) (n int) {
		for ; n < 100 && c.get("/me").status != http.StatusTooManyRequests; n++ {
		}
		return n
	}
	if n := served(r.stranger.from("192.0.2.1")); n < 8 || n > 10 { // The window slides while this runs.
		t.Errorf("a stranger made %d requests", n)
	}
	if first, second := served(ana), served(bo); first < 5 || first > 6 || second < 2 || second > 4 {
		t.Errorf("two users at one address made %d and %d requests", first, second)
	}
	wantLocked(ana.from("192.0.2.2").get("/me"))
	r.stranger.from("192.0.2.1").get("//health").want(200)
	r.stranger.from("192.0.2.1").do(http.MethodHead, "//ready", "").want(200)
}

func TestForwardedAddressesAreBelievedOnlyFromProxies(t *testing.T) {
	proxies := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	for _, c := range []struct{ peer, forwarded, want string }{
		{"192.0.2.1:5", "198.51.100.1", "192.0.2.1"},
		{"10.0.0.1:5", "", "10.0.0.1"},
		{"10.0.0.1:5", "198.51.100.1, 192.0.2.1, 10.0.0.2", "192.0.2.1"},
		{"[::ffff:10.0.0.1]:5", "[2001:db8::1]:443", "2001:db8::1"},
		{"10.0.0.1:5", "192.0.2.1, nonsense", "10.0.0.1"},
	} {
		request := &http.Request{RemoteAddr: c.peer, Header: http.Header{"X-Forwarded-For": {c.forwarded}}}
		if got := clientaddr.Of(request, proxies); got != c.want {
			t.Errorf("%+v gave %s", c, got)
		}
	}
}
