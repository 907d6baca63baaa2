package config

import (
	"strings"
	"testing"
)

func TestServerKeysAreChecked(t *testing.T) {
	const local = "127.0.0.1:8080"
	for _, c := range []struct {
		listen string
		server Server
		fault  string
	}{
		{local, Server{}, ""},
		{"localhost:8080", Server{}, ""},
		{"[::1]:8080", Server{}, ""},
		{":8080", Server{}, "allow_plain_http"},
		{"10.0.0.1:8080", Server{}, "allow_plain_http"},
		{":8080", Server{TLS: TLS{AllowPlainHTTP: true}}, ""},
		{":8443", Server{TLS: TLS{CertFile: "a", KeyFile: "b"}}, ""},
		{local, Server{TLS: TLS{CertFile: "a"}}, "key_file"},
		{local, Server{OIDC: OIDC{Issuer: "https://id.example"}}, "oidc.audience"},
		{local, Server{OIDC: OIDC{Issuer: "http://id.example", Audience: "pgstow"}}, "oidc.issuer"},
		{local, Server{RateLimit: RateLimit{PerUser: -1}}, "per_user"},
		{local, Server{RateLimit: RateLimit{Lockout: "5"}}, "rate_limit.lockout"},
		{local, Server{RateLimit: RateLimit{TrustedProxies: []string{"10.0.0.0/8", "::1", "proxy"}}}, `trusted_proxies: "proxy"`},
		{local, Server{Alerts: Alerts{Webhook: "https://hooks.example/hush"}}, "alerts.secret"},
		{local, Server{Alerts: Alerts{Webhook: "hooks.example/hush", Secret: "s"}}, "alerts.webhook"},
		{local, Server{Alerts: Alerts{MaxWALHeld: "much"}}, "alerts.max_wal_held"},
		{local, Server{Alerts: Alerts{MaxWALHeld: "512 MB", MaxLag: "90s"}}, ""},
	} {
		err := c.server.Validate(c.listen)
		if (err == nil) != (c.fault == "") || err != nil && (!strings.Contains(err.Error(), c.fault) || strings.Contains(err.Error(), "hush")) {
			t.Errorf("%+v on %s gave %v; want a fault in %q", c.server, c.listen, err, c.fault)
		}
	}
}
