package pg

import (
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// ErrBadURL marks a connection string that cannot be used. No part of the string is ever shown, but for a parameter's name.
var ErrBadURL = errors.New("the connection string cannot be read: write postgres://user:password@host:5432/database, " +
	"with special characters in the password percent-encoded, or host=... dbname=... user=...; check too any certificate files that it names")

// urlError is an ErrBadURL with a more exact cause and fix.
type urlError string

func (e urlError) Error() string { return string(e) }

func (urlError) Is(target error) bool { return target == ErrBadURL }

const errStrayAt urlError = "the URL has an @ that may be part of the password: in the user, the password and the database's name, " +
	"write @ as %40, / as %2F and ? as %3F"

var (
	// postgresScheme also takes the spellings of JDBC, SQLAlchemy (postgresql+driver) and GeoDjango.
	postgresScheme  = regexp.MustCompile(`(?i)^(jdbc:)?(?:postgres(?:ql)?|postgis|pgsql)(?:\+\w+)?://`)
	jdbcWithoutHost = regexp.MustCompile(`(?i)^jdbc:postgresql:/?`)
	// notKeywords is a URL of another kind, or one with something before it, as in DATABASE_URL=postgres://.
	notKeywords = regexp.MustCompile(`(?i)^(jdbc:|[^\s=]*://|[^\s=]*[\s=]+['"]?(jdbc:)?postgres\S*://)`)
	semicolons  = regexp.MustCompile(`(?i)(^|;)\s*(pgsql:)?(host|server|data source)\s*=[^\s;]*;`)
	credentials = regexp.MustCompile(`[?&](user|password)=`)
)

// libpqForm rewrites a connection string as libpq and pgx read it, and lists the parameters of other drivers that it dropped.
func libpqForm(text string) (rewritten string, ignored []string, err error) {
	trimmed := strings.TrimSpace(text)
	if !postgresScheme.MatchString(trimmed) {
		trimmed = jdbcWithoutHost.ReplaceAllString(trimmed, "jdbc:postgresql://localhost/")
	}
	scheme := postgresScheme.FindStringSubmatch(trimmed)
	switch {
	case scheme != nil:
	case notKeywords.MatchString(trimmed):
		return "", nil, urlError("this is not a PostgreSQL URL: it must begin with postgres:// or jdbc:postgresql://, with no quotes or name before that")
	case semicolons.MatchString(trimmed):
		return "", nil, urlError("this is the form of .NET or PDO: write host=... port=... dbname=... user=... password=..., with spaces in place of semicolons")
	default:
		return text, nil, nil
	}
	userinfo, rest, err := cutUserinfo(trimmed[len(scheme[0]):])
	if err != nil {
		return "", nil, err
	}
	address, query, _ := strings.Cut(rest, "?")
	pairs, ignored := translateQuery(query, scheme[1] != "")
	return strings.TrimSuffix("postgres://"+userinfo+address+"?"+strings.Join(pairs, "&"), "?"), ignored, nil
}

// mayHoldAt are the parameters in whose values an @ is usual.
var mayHoldAt = []string{"user", "password", "application_name", "applicationname", "fallback_application_name", "options", "dbname",
	"host", "passfile", "sslpassword", "sslcert", "sslkey", "sslrootcert", "krbspn"}

// cutUserinfo cuts after the @ that ends the user and password, and encodes any @ inside them. It refuses what can be
// read in two ways, since a wrong guess would print part of the password as a host's or a database's name.
func cutUserinfo(text string) (userinfo, rest string, err error) {
	authority, _, _ := strings.Cut(text, "/")
	end := strings.LastIndex(authority, "@")
	if first, question := strings.Index(authority, "@"), strings.Index(authority, "?"); first >= 0 && first < question {
		end = strings.LastIndex(authority[:question], "@")
	}
	userinfo, rest = text[:max(end, 0)], text[end+1:]
	if user, _, _ := strings.Cut(userinfo, ":"); strings.Contains(user, "?") || credentials.MatchString(userinfo) {
		return "", "", errStrayAt
	}
	address, query, _ := strings.Cut(rest, "?")
	mayHavePassword := strings.Contains(userinfo, ":") || end < 0 && strings.Contains(authority, ":")
	if mayHavePassword && strings.Contains(address, "@") {
		return "", "", errStrayAt
	}
	for pair := range strings.SplitSeq(query, "&") {
		if name, _, _ := strings.Cut(pair, "="); strings.Contains(pair, "@") && !slices.Contains(mayHoldAt, strings.ToLower(name)) {
			return "", "", errStrayAt
		}
	}
	if end < 0 {
		return "", rest, nil
	}
	return strings.ReplaceAll(userinfo, "@", "%40") + "@", rest, nil
}

// jdbcNames are JDBC's parameters, in lower case, that libpq has too.
var jdbcNames = map[string]string{
	"user": "user", "password": "password", "options": "options", "currentschema": "search_path", "connecttimeout": "connect_timeout",
	"sslmode": "sslmode", "sslcert": "sslcert", "sslkey": "sslkey", "sslrootcert": "sslrootcert", "sslpassword": "sslpassword",
	"sslnegotiation": "sslnegotiation", "gssencmode": "gssencmode", "channelbinding": "channel_binding", "ssl": "ssl",
}

// ormParameters size the pools and caches of SQLAlchemy, asyncpg, Prisma and Rails, or name their default schema.
var ormParameters = []string{"prepared_statement_cache_size", "statement_cache_size", "async_fallback", "connection_limit", "pool_timeout",
	"pgbouncer", "schema", "pool", "encoding"}

func translateQuery(query string, jdbc bool) (pairs, ignored []string) {
	var ssl string
	for pair := range strings.SplitSeq(query, "&") {
		name, value, hasValue := strings.Cut(pair, "=")
		given := name
		if value = strings.NewReplacer("=", "%3D", "@", "%40").Replace(value); jdbc {
			name, value = jdbcNames[strings.ToLower(name)], strings.ReplaceAll(value, "+", "%20")
		}
		switch {
		case pair == "":
		case name == "ssl":
			ssl = sslMode(value, jdbc && !strings.Contains(query, "NonValidatingFactory"))
		case !hasValue:
			pairs = append(pairs, pair) // The parser refuses it.
		case name == "" || slices.Contains(ormParameters, name):
			ignored = append(ignored, given)
		default:
			pairs = append(pairs, name+"="+value)
		}
	}
	if ssl != "" && !slices.ContainsFunc(pairs, func(pair string) bool { return strings.HasPrefix(pair, "sslmode=") }) {
		pairs = append(pairs, "sslmode="+ssl)
	} else if ssl == "require" && !jdbc && strings.LastIndex(query, "ssl=") > strings.LastIndex(query, "sslmode=") {
		pairs = append(pairs, "sslmode=require") // For libpq the later of the two wins.
	}
	return pairs, ignored
}

// sslMode reads ssl=, which is true or false for JDBC and libpq, and a mode for asyncpg. JDBC's true verifies the server.
func sslMode(value string, verifies bool) string {
	switch value = strings.ToLower(value); {
	case value == "false" || value == "0":
		return ""
	case value != "true" && value != "1" && value != "":
		return value
	case verifies:
		return "verify-full"
	}
	return "require"
}

// withParameter adds a parameter to a string in libpqForm. It wins over an earlier one of the same name.
func withParameter(text, name, value string) string {
	if !strings.HasPrefix(text, "postgres://") {
		return text + " " + name + "='" + strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(value) + "'"
	}
	separator := "?"
	if strings.Contains(text[strings.Index(text, "@")+1:], "?") {
		separator = "&"
	}
	return text + separator + name + "=" + url.PathEscape(value)
}
