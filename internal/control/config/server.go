package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"path/filepath"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/pgstow/pgstow/internal/core/model"
)

// Server holds the top-level keys that shape the API. Its zero value is the default.
type Server struct {
	// TLS serves the API over HTTPS.
	TLS TLS `json:"tls,omitzero"`
	// OIDC accepts tokens from an identity provider, beside pgstow's own.
	OIDC OIDC `json:"oidc,omitzero"`
	// RateLimit bounds what one caller may ask of one node.
	RateLimit RateLimit `json:"rate_limit,omitzero"`
	// Alerts sets when alerts are raised, and where they are sent.
	Alerts Alerts `json:"alerts,omitzero"`
	// Audit says how long the audit log is kept.
	Audit Audit `json:"audit,omitzero"`
	// CORS admits pages of other origins to the routes that read rows.
	CORS CORS `json:"cors,omitzero"`
	// Signup lets anyone make an account, which has no roles. Default: true.
	Signup *bool `json:"signup,omitempty"`
}

// TLS names the API's certificate. Both files are read again when they change.
type TLS struct {
	// CertFile is the PEM certificate chain, relative to this file.
	CertFile string `json:"cert_file,omitempty"`
	// KeyFile is the PEM private key, relative to this file.
	KeyFile string `json:"key_file,omitempty"`
	// AllowPlainHTTP serves without TLS off loopback, as behind a proxy that ends TLS. Default: false.
	AllowPlainHTTP bool `json:"allow_plain_http,omitempty"`
}

// OIDC names an OpenID Connect provider.
type OIDC struct {
	// Issuer is the provider's URL, exactly as its tokens spell it.
	Issuer string `json:"issuer,omitempty"`
	// Audience must be among a token's audiences.
	Audience string `json:"audience,omitempty"`
	// RolesClaim is the claim that lists roles. Dots reach into objects, and may also be part of a name. Default: roles.
	RolesClaim string `json:"roles_claim,omitempty"`
	// ClientID is the client as which the console signs in. Default: audience.
	ClientID string `json:"client_id,omitempty"`
	// ClientSecret is for a provider that takes no public clients. It never reaches the browser.
	ClientSecret string `json:"client_secret,omitempty"`
	// Scopes are what the console asks for, beside openid. Default: email and profile.
	Scopes []string `json:"scopes,omitempty"`
}

// RateLimit is counted on each node.
type RateLimit struct {
	// PerUser is the requests a minute of one account. Default: 6000.
	PerUser int `json:"per_user,omitempty"`
	// PerAddress is the requests a minute from one address. Default: 12000.
	PerAddress int `json:"per_address,omitempty"`
	// FailedLogins is how many wrong passwords lock one address out of one account. Default: 5.
	FailedLogins int `json:"failed_logins,omitempty"`
	// Denials is how many refused requests lock a caller out. Default: 50.
	Denials int `json:"denials,omitempty"`
	// Lockout is how long failures are counted, and how long a lock lasts. Default: 5m.
	Lockout Duration `json:"lockout,omitempty"`
	// TrustedProxies are the addresses or CIDR ranges whose X-Forwarded-For is believed. Default: none.
	TrustedProxies []string `json:"trusted_proxies,omitempty"`
}

// Alerts holds the thresholds and the webhook.
type Alerts struct {
	// Webhook is the URL to which each alert is posted. Default: none.
	Webhook string `json:"webhook,omitempty"`
	// Secret signs what is posted. A webhook needs it.
	Secret string `json:"secret,omitempty"`
	// MaxLag is the lag of a mirror that raises an alert. Default: 5 minutes.
	MaxLag Duration `json:"max_lag,omitempty"`
	// MaxWALHeld is the WAL kept on a source that raises an alert. Default: 1GiB.
	MaxWALHeld Size `json:"max_wal_held,omitempty"`
}

// Audit shapes the audit log.
type Audit struct {
	// Keep is how long an entry stays, such as 2y. Default: for ever.
	Keep model.Age `json:"keep,omitempty"`
}

// Duration is a fixed span of time, such as 90s or 5m.
type Duration string

// Value is zero for a duration that is unset or does not parse.
func (d Duration) Value() time.Duration {
	value, _ := time.ParseDuration(string(d)) // Validate refuses what does not parse.
	return value
}

// Size is a number of bytes, such as 512MB or 1GiB.
type Size string

// Bytes is zero for a size that is unset or does not parse.
func (s Size) Bytes() int64 {
	value, err := humanize.ParseBytes(string(s))
	if err != nil || value > 1<<62 {
		return 0
	}
	return int64(value)
}

// SignupOpen reports whether anyone may make an account.
func (s Server) SignupOpen() bool { return s.Signup == nil || *s.Signup }

// WithDefaults fills what is unset, and finds relative paths from dir.
func (s Server) WithDefaults(dir string) Server {
	for _, path := range []*string{&s.TLS.CertFile, &s.TLS.KeyFile} {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(dir, *path)
		}
	}
	s.OIDC.RolesClaim = cmp.Or(s.OIDC.RolesClaim, "roles")
	s.OIDC.ClientID = cmp.Or(s.OIDC.ClientID, s.OIDC.Audience)
	if s.OIDC.Scopes == nil {
		s.OIDC.Scopes = []string{"email", "profile"}
	}
	limit := &s.RateLimit
	limit.PerUser, limit.PerAddress = cmp.Or(limit.PerUser, 6000), cmp.Or(limit.PerAddress, 12000)
	limit.FailedLogins, limit.Denials = cmp.Or(limit.FailedLogins, 5), cmp.Or(limit.Denials, 50)
	limit.Lockout = cmp.Or(limit.Lockout, "5m")
	s.Alerts.MaxLag, s.Alerts.MaxWALHeld = cmp.Or(s.Alerts.MaxLag, "5m"), cmp.Or(s.Alerts.MaxWALHeld, "1GiB")
	return s
}

// Validate checks these keys for an API that listens on listen. Each error starts with its key.
func (s Server) Validate(listen string) error {
	s = s.WithDefaults("")
	return errors.Join(s.TLS.validate(listen), s.OIDC.validate(), s.RateLimit.validate(), s.Alerts.validate(), s.Audit.validate(), s.CORS.validate())
}

func (t TLS) validate(listen string) error {
	host, _, err := net.SplitHostPort(listen)
	switch {
	case (t.CertFile == "") != (t.KeyFile == ""):
		return errors.New("tls: set both cert_file and key_file")
	case err == nil && t.CertFile == "" && !t.AllowPlainHTTP && !loopback(host):
		return fmt.Errorf("listen: %s would carry passwords and rows over the network in clear: "+
			"set tls.cert_file and tls.key_file, or tls.allow_plain_http: true behind a proxy that ends TLS", listen)
	}
	return nil
}

func (o OIDC) validate() error {
	issuer, err := url.Parse(o.Issuer)
	switch {
	case o.Issuer == "" && o.Audience == "" && o.ClientID == "":
		return nil
	case err != nil || issuer.Host == "" || issuer.Scheme != "https" && (issuer.Scheme != "http" || !loopback(issuer.Hostname())):
		return errors.New("oidc.issuer: write the provider's https URL, as its tokens spell it")
	case o.Audience == "":
		return errors.New("oidc.audience: set it, or tokens meant for any other application would be accepted")
	}
	return nil
}

func (r RateLimit) validate() error {
	if min(r.PerUser, r.PerAddress, r.FailedLogins, r.Denials) < 0 {
		return errors.New("rate_limit: per_user, per_address, failed_logins and denials must be positive")
	}
	if r.Lockout.Value() <= 0 {
		return fmt.Errorf("rate_limit.lockout: %q is not a duration: write 90s, 5m or 1h", r.Lockout)
	}
	_, err := r.Proxies()
	return err
}

// Proxies parses TrustedProxies.
func (r RateLimit) Proxies() ([]netip.Prefix, error) {
	proxies := make([]netip.Prefix, len(r.TrustedProxies))
	for i, text := range r.TrustedProxies {
		if addr, err := netip.ParseAddr(text); err == nil {
			proxies[i] = netip.PrefixFrom(addr, addr.BitLen())
		} else if proxies[i], err = netip.ParsePrefix(text); err != nil {
			return nil, fmt.Errorf("rate_limit.trusted_proxies: %q is neither an address nor a range such as 10.0.0.0/8", text)
		}
	}
	return proxies, nil
}

func (a Alerts) validate() error {
	hook, err := url.Parse(a.Webhook)
	switch {
	case a.MaxLag.Value() <= 0:
		return fmt.Errorf("alerts.max_lag: %q is not a duration: write 90s, 5m or 1h", a.MaxLag)
	case a.MaxWALHeld.Bytes() <= 0:
		return fmt.Errorf("alerts.max_wal_held: %q is not a size: write 512MB or 4GiB", a.MaxWALHeld)
	case a.Webhook == "":
		return nil
	case err != nil || hook.Host == "" || hook.Scheme != "https" && hook.Scheme != "http":
		return errors.New("alerts.webhook: write an http or https URL") // Such URLs often hold a secret.
	case a.Secret == "":
		return errors.New("alerts.secret: set it, so that the webhook's receiver can check who is posting")
	}
	return nil
}

func (a Audit) validate() error {
	span, err := a.Keep.Span()
	if err != nil {
		return fmt.Errorf("audit.keep: %w", err)
	}
	if a.Keep != "" && span.Duration() <= 0 {
		return errors.New("audit.keep: this would delete every entry at once: write an age such as 2y, or leave it out")
	}
	return nil
}

func loopback(host string) bool {
	addr, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && addr.IsLoopback()
}
