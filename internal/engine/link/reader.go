package link

import (
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/pg"
)

// Reader is how the source's server reaches the archive: libpq's parameters, by name. It is that server which
// resolves them, so this machine's environment and password file play no part.
type Reader map[string]string

var (
	keyword = regexp.MustCompile(`^\s*(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|((?:[^\s'\\]|\\.)*))(?:\s+|$)`)
	escaped = regexp.MustCompile(`\\(.)`)
	// A name is checked, since it would show in errors, and a mistyped password may end up as one.
	parameters = regexp.MustCompile(`^(host|hostaddr|port|dbname|user|password|passfile|options|service|application_name|connect_timeout|` +
		`channel_binding|target_session_attrs|load_balance_hosts|keepalives(_[a-z]+)?|tcp_user_timeout|require_auth|requirepeer|` +
		`ssl[a-z_]{3,22}|gss[a-z]{3,10}|krbsrvname)$`)

	secrets        = []string{"password", "sslpassword"}
	mappingOptions = []string{"user", "password", "sslpassword", "sslcert", "sslkey"}
)

var errReader = refuse("--reader cannot be read: write postgres://role:password@host:5432/database, with special characters " +
	"in the password percent-encoded, or host=... dbname=... user=...; only libpq's parameters may follow")

// ParseReader reads a URL, or libpq's keyword=value form. Its errors never quote the text.
func ParseReader(text string) (Reader, error) {
	parse := parseKeywords
	if strings.HasPrefix(text, "postgres://") || strings.HasPrefix(text, "postgresql://") {
		parse = parseURL
	}
	r, err := parse(text)
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(r, func(_, value string) bool { return value == "" })
	for name := range r {
		if !parameters.MatchString(name) {
			return nil, errReader
		}
	}
	if r["user"] == "" || r["dbname"] == "" {
		return nil, refuse("--reader must name a role and the archive database, as in postgres://reader@archive.example/history")
	}
	return r, nil
}

func parseKeywords(text string) (Reader, error) {
	r := Reader{}
	for text != "" {
		found := keyword.FindStringSubmatch(text)
		if found == nil {
			return nil, errReader
		}
		r[found[1]], text = escaped.ReplaceAllString(found[2]+found[3], "$1"), text[len(found[0]):]
	}
	return r, nil
}

func parseURL(text string) (Reader, error) {
	u, err := url.Parse(text)
	// An @ after the host is the end of a password with an unencoded / or ? in it.
	if err != nil || u.Fragment != "" || strings.Contains(u.EscapedPath()+u.RawQuery, "@") {
		return nil, errReader
	}
	query, err := url.ParseQuery(strings.ReplaceAll(u.RawQuery, "+", "%2B"))
	if err != nil {
		return nil, errReader
	}
	var hosts, ports []string
	for address := range strings.SplitSeq(u.Host, ",") {
		one := url.URL{Host: address}
		hosts, ports = append(hosts, one.Hostname()), append(ports, one.Port())
	}
	password, _ := u.User.Password()
	r := Reader{"host": strings.Join(hosts, ","), "port": strings.Join(ports, ","), "dbname": strings.TrimPrefix(u.Path, "/"),
		"user": u.User.Username(), "password": password}
	for name := range query {
		r[name] = query.Get(name)
	}
	return r, nil
}

// serverOptions are those of the foreign server. Remote estimates let the planner look up the rows of a join by key.
func (r Reader) serverOptions() map[string]string {
	options := map[string]string{"updatable": "false", "truncatable": "false", "use_remote_estimate": "true", "fetch_size": "1000", "connect_timeout": "10"}
	for name, value := range r {
		if !slices.Contains(mappingOptions, name) {
			options[name] = value
		}
	}
	return options
}

// mapping lists the options of the user mapping, of which spell gives the secret ones.
// Only a superuser may let other roles connect where the archive asks for no password.
func (r Reader) mapping(superuser bool, spell func(name string) string) string {
	var options []string
	for _, name := range mappingOptions {
		if value, set := r[name]; set && slices.Contains(secrets, name) {
			options = append(options, name+" "+spell(name))
		} else if set {
			options = append(options, pg.Ident(name)+" "+pg.Literal(value))
		}
	}
	if superuser {
		options = append(options, "password_required 'false'")
	}
	return strings.Join(options, ", ")
}
