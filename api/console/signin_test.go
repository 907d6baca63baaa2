//go:build browser

package console_test

import (
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/golang-jwt/jwt/v5"

	"github.com/pgstow/pgstow/internal/auth/provider/providertest"
	"github.com/pgstow/pgstow/internal/sandbox/daemonproc"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestSingleSignOn(t *testing.T) {
	theirs := &providertest.Provider{Claims: jwt.MapClaims{"roles": []string{"admin"}}}
	theirs.Rotate()
	server := httptest.NewServer(theirs)
	t.Cleanup(server.Close)
	theirs.Issuer = server.URL
	port, err := pgserver.FreePort(t.Context())
	must(t, err)
	options := daemonproc.Options{
		Binary: pgtest.Binary(t), Config: filepath.Join(t.TempDir(), "pgstow.yaml"), Listen: fmt.Sprint("127.0.0.1:", port), Log: t.Output(),
	}
	must(t, os.WriteFile(options.Config, fmt.Appendf(nil, "listen: %s\narchive: %s\noidc: {issuer: %q, audience: pgstow}\n",
		options.Listen, pgtest.Archive(t).URL, server.URL), 0o600))
	daemon, err := daemonproc.Start(t.Context(), options)
	must(t, err)
	t.Cleanup(func() { must(t, daemon.Stop()) })

	b := newTab(t, daemon.URL+"/?code=planted&state=by-someone-else")
	b.see("not started in this tab", "Use single sign-on")
	b.look("single-sign-on")
	b.do(chromedp.Navigate(daemon.URL + "/?again#/roles"))
	b.press("Use single sign-on")
	b.see("oidc:ana", "Add a role")
	if address := b.eval("location.search + location.hash"); address != "#/roles" {
		t.Errorf("the sign-in ended at %s, want the page that was asked for, without the code", address)
	}
	b.eval(`sessionStorage.setItem("access_token", "expired")`)
	b.visit("Users")
	b.see("Add a user")
	b.press("Sign out")
	b.see("Use single sign-on")
}
