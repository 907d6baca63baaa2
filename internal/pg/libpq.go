package pg

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// pgx sends every parameter that it does not know to the server as a setting, and the server refuses the login.
// This file takes libpq's client-side parameters out of those settings, and acts on them.

// unsupported are libpq's parameters that pgstow drops.
var unsupported = []string{"fallback_application_name", "replication", "sslcompression", "sslkeylogfile", "sslcrl", "sslcrldir", "requirepeer",
	"gsslib", "gssdelegation", "scram_client_key", "scram_server_key", "load_balance_hosts",
	"oauth_issuer", "oauth_client_id", "oauth_client_secret", "oauth_scope", "authtype", "tty"}

var settingName = regexp.MustCompile(`^[\pL_][\pL\pN_.$]*$`)

// IgnoredParameters names the parameters of a connection string that have no effect.
func IgnoredParameters(url string) []string {
	_, ignored, _ := parse(url) // A string that does not parse is reported where it is used.
	return ignored
}

// BadSetting reports whether a server refused the login for a setting: one that it does not know, a bad value, or one that is fixed.
func BadSetting(err error) bool {
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	return connecting && slices.Contains([]string{UndefinedObject, "22023", "42601", "55P02"}, Code(err))
}

// parse reads a connection string in any form that pgstow takes.
func parse(url string) (config *pgxpool.Config, ignored []string, err error) {
	text, ignored, err := libpqForm(url)
	if err != nil {
		return nil, nil, err
	}
	if config, err = pgxpool.ParseConfig(text); err != nil {
		return nil, nil, ErrBadURL // The parser's message may quote a password that it could not find.
	}
	if again := withImpliedParameters(text, &config.ConnConfig.Config); again != text {
		if config, err = pgxpool.ParseConfig(again); err != nil {
			return nil, nil, ErrBadURL
		}
	}
	c := &clientParameters{conn: &config.ConnConfig.Config, ignored: ignored}
	for _, apply := range []func() error{c.hostAddresses, c.socketOptions, c.tlsVersions, c.dropTheRest} {
		if err := apply(); err != nil {
			return nil, nil, err
		}
	}
	slices.Sort(c.ignored)
	return config, slices.Compact(c.ignored), nil
}

// withImpliedParameters spells out what decides how pgx builds its list of attempts.
func withImpliedParameters(text string, conn *pgconn.Config) string {
	if addresses := conn.RuntimeParams["hostaddr"]; addresses != "" && strings.HasPrefix(conn.Host, "/") {
		text = withParameter(text, "host", addresses) // There was no host, and the default is a socket.
	}
	mayBePlain := slices.ContainsFunc(attempts(conn), func(a *pgconn.FallbackConfig) bool { return a.TLSConfig == nil })
	if conn.RuntimeParams["requiressl"] == "1" && mayBePlain {
		text = withParameter(text, "sslmode", "require")
	}
	return text
}

// attempts lists each host, with and without TLS, in the order in which they are tried.
func attempts(conn *pgconn.Config) []*pgconn.FallbackConfig {
	return append([]*pgconn.FallbackConfig{{Host: conn.Host, Port: conn.Port, TLSConfig: conn.TLSConfig}}, conn.Fallbacks...)
}

type clientParameters struct {
	conn    *pgconn.Config
	ignored []string
}

// take removes a parameter from the settings for the server.
func (c *clientParameters) take(name string) string {
	value := c.conn.RuntimeParams[name]
	delete(c.conn.RuntimeParams, name)
	return value
}

// hostAddresses dials each hostaddr in place of its host, whose name still serves to check the certificate.
func (c *clientParameters) hostAddresses() error {
	given := c.take("hostaddr")
	if given == "" {
		return nil
	}
	addresses := strings.Split(given, ",")
	hosts := slices.CompactFunc(attempts(c.conn), func(a, b *pgconn.FallbackConfig) bool { return a.Host == b.Host && a.Port == b.Port })
	if len(hosts) != 1 && len(hosts) != len(addresses) {
		return urlError("hostaddr must list one address for each host")
	}
	byName := map[string][]string{}
	for i, address := range addresses {
		if address == "" {
			continue // libpq looks that host up.
		}
		if _, err := netip.ParseAddr(address); err != nil {
			return urlError("hostaddr must be an IP address: put a name in host")
		}
		name := hosts[min(i, len(hosts)-1)].Host
		byName[name] = append(byName[name], address)
	}
	lookUp := c.conn.LookupFunc
	c.conn.LookupFunc = func(ctx context.Context, host string) ([]string, error) {
		if found := byName[host]; found != nil {
			return found, nil
		}
		return lookUp(ctx, host)
	}
	if len(addresses) > 1 && c.conn.ValidateConnect == nil {
		c.conn.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsPrimary
	}
	return nil
}

func (c *clientParameters) socketOptions() error {
	given := map[string]int{}
	for _, name := range []string{"keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout"} {
		text := strings.TrimSpace(c.take(name))
		if text == "" {
			continue
		}
		value, err := strconv.ParseInt(text, 10, 32)
		if err != nil {
			return urlError(name + " must be a whole number")
		}
		given[name] = int(value)
	}
	if len(given) == 0 {
		return nil
	}
	dialer := &net.Dialer{Timeout: c.conn.ConnectTimeout, KeepAliveConfig: net.KeepAliveConfig{
		Enable: true, Idle: time.Duration(given["keepalives_idle"]) * time.Second,
		Interval: time.Duration(given["keepalives_interval"]) * time.Second, Count: given["keepalives_count"],
	}}
	if on, set := given["keepalives"]; set && on == 0 {
		dialer.KeepAlive, dialer.KeepAliveConfig.Enable = -1, false
	}
	if millis := given["tcp_user_timeout"]; millis > 0 {
		if dialer.Control = userTimeout(millis); dialer.Control == nil {
			c.ignored = append(c.ignored, "tcp_user_timeout")
		}
	}
	c.conn.DialFunc = dialer.DialContext
	return nil
}

func (c *clientParameters) tlsVersions() error {
	versions := map[string]uint16{"": 0, "tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13}
	lowest, ok1 := versions[strings.ToLower(c.take("ssl_min_protocol_version"))]
	highest, ok2 := versions[strings.ToLower(c.take("ssl_max_protocol_version"))]
	if !ok1 || !ok2 || highest != 0 && lowest > highest {
		return urlError("ssl_min_protocol_version and ssl_max_protocol_version take TLSv1 to TLSv1.3, the lower one first")
	}
	for _, attempt := range attempts(c.conn) {
		if attempt.TLSConfig != nil && lowest|highest != 0 {
			attempt.TLSConfig.MinVersion, attempt.TLSConfig.MaxVersion = lowest, highest
		}
	}
	return nil
}

func (c *clientParameters) dropTheRest() error {
	switch c.take("gssencmode") {
	case "", "disable", "prefer": // libpq too goes on without GSSAPI where it has none.
	case "require":
		return urlError("gssencmode=require cannot be met, since pgstow has no GSSAPI encryption: use sslmode=verify-full in its place")
	default:
		return urlError("gssencmode takes disable or prefer")
	}
	c.take("requiressl")
	if name := c.take("application_name"); !slices.Contains([]string{"", ApplicationName, os.Getenv("PGAPPNAME")}, name) {
		c.ignored = append(c.ignored, "application_name")
	}
	if encoding := strings.ToUpper(c.take("client_encoding")); !slices.Contains([]string{"", "UTF8", "UTF-8"}, encoding) {
		c.ignored = append(c.ignored, "client_encoding")
	}
	for name := range c.conn.RuntimeParams {
		if !settingName.MatchString(name) {
			return fmt.Errorf("%w; a value with spaces needs single quotes", ErrBadURL)
		}
		if slices.Contains(unsupported, name) {
			c.take(name)
			c.ignored = append(c.ignored, name)
		}
	}
	return nil
}
