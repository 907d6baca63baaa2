package pg

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

// These tests only parse. None connects, or looks a name up.

func clearLibpqVariables(t *testing.T) {
	for _, name := range []string{"PGHOST", "PGPORT", "PGUSER", "PGDATABASE", "PGPASSWORD", "PGSSLMODE", "PGOPTIONS", "PGTZ", "PGSERVICE"} {
		t.Setenv(name, "")
	}
}

func tlsOf(conn *pgconn.Config) string {
	switch {
	case slices.ContainsFunc(attempts(conn), func(a *pgconn.FallbackConfig) bool { return a.TLSConfig == nil }):
		return "plain"
	case conn.TLSConfig.InsecureSkipVerify:
		return "tls"
	}
	return "verified"
}

func TestConnectionStringsAsPeopleHaveThem(t *testing.T) {
	clearLibpqVariables(t)
	for text, want := range map[string]string{
		" POSTGRES://u:p@db.test/d\n":                                                                                        "u:p db.test:5432/d plain map[] []",
		"postgresql+psycopg2://u:p@db.test:6/d?sslmode=require":                                                              "u:p db.test:6/d tls map[] []",
		"postgresql+asyncpg://u@db.test/d?ssl=require&pgbouncer=true":                                                        "u: db.test:5432/d tls map[] [pgbouncer]",
		"postgres://u@db.test/d?sslmode=disable&ssl=true":                                                                    "u: db.test:5432/d tls map[] []",
		"postgres://u@db.test/d?options=-c%20a.b=1":                                                                          "u: db.test:5432/d plain map[options:-c a.b=1] []",
		"jdbc:postgresql://db.test:6/d?user=u&password=a+b=@&ssl=true":                                                       "u:a b=@ db.test:6/d verified map[] []",
		"jdbc:postgresql://db.test/d?user=u&ssl=true&sslmode=require&currentSchema=app&ApplicationName=x&prepareThreshold=0": "u: db.test:5432/d tls map[search_path:app] [ApplicationName prepareThreshold]",
		"jdbc:postgresql:d?user=u":                                                                                           "u: localhost:5432/d plain map[] []",
		"postgres://u:p@ss@db.test/d":                                                                                        "u:p@ss db.test:5432/d plain map[] []",
		"postgres://u@corp:p@db.test/d":                                                                                      "u@corp:p db.test:5432/d plain map[] []",
		"postgres://u:p?x=1#@db.test/d":                                                                                      "u:p?x=1# db.test:5432/d plain map[] []",
		"postgres://u:p@db.test?dbname=d&application_name=a@b":                                                               "u:p db.test:5432/d plain map[] [application_name]",
		"postgres://db.test:6/d?user=u@corp":                                                                                 "u@corp: db.test:6/d plain map[] []",
		"postgres://u@db.test/my@db":                                                                                         "u: db.test:5432/my@db plain map[] []",
		"host=db.test user=u dbname=d requiressl=1":                                                                          "u: db.test:5432/d tls map[] []",
		"host=db.test user=u dbname=d password='a://b;c'":                                                                    "u:a://b;c db.test:5432/d plain map[] []",
		"host=/tmp hostaddr=127.0.0.1 user=u dbname=d":                                                                       "u: 127.0.0.1:5432/d plain map[] []",
		"host=db.test user=u dbname=d gssencmode=prefer sslcrl=x load_balance_hosts=random replication=true client_encoding=auto": "u: db.test:5432/d plain map[] [client_encoding load_balance_hosts replication sslcrl]",
	} {
		config, ignored, err := parse(text)
		if err != nil {
			t.Errorf("%s: %v", text, err)
			continue
		}
		c := &config.ConnConfig.Config
		if got := fmt.Sprintf("%s:%s %s:%d/%s %s %v %v", c.User, c.Password, c.Host, c.Port, c.Database, tlsOf(c), c.RuntimeParams, ignored); got != want {
			t.Errorf("%s\n got %s\nwant %s", text, got, want)
		}
	}
}

func TestRefusalsNameTheFixAndNoSecret(t *testing.T) {
	for text, want := range map[string]string{
		"postgres://u:12/secret@db.test/d":             "%2F",
		"postgres://u:a@b/secret@db.test/d":            "%40",
		"postgres://u:a@b?secret=@db.test/d":           "%40",
		"postgres://db.test?password=secret@1":         "%40",
		"mysql://u:secret@db.test/d?a=b":               "postgres://",
		"jdbc:oracle:thin:u/secret@db.test?a=b":        "postgres://",
		"DATABASE_URL=postgres://u:secret@db.test/d":   "no quotes or name",
		`"postgres://u:secret@db.test/d?ssl=true"`:     "no quotes or name",
		"Host=db.test;Username=u;Password=secret":      "semicolons",
		"password=my secret host=db.test":              "write postgres://",
		"host=db.test gssencmode=require":              "sslmode=verify-full",
		"host=db.test keepalives_idle=secret":          "keepalives_idle",
		"host=db.test hostaddr=secret":                 "IP address",
		"host=a.test,b.test hostaddr=127.0.0.1":        "each host",
		"host=db.test ssl_min_protocol_version=secret": "TLSv1.3",
	} {
		_, err := Plain(text)
		if !errors.Is(err, ErrBadURL) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %v, want a refusal with %q", text, err, want)
		}
	}
}

func TestAnUnencodedPasswordIsReadWholeOrRefused(t *testing.T) {
	clearLibpqVariables(t)
	random, pieces := rand.New(rand.NewPCG(1, 2)), []string{"@", "@", "/", "?", ":", "#", "&", "=", ",", "[", "12", "ab"}
	for range 3000 {
		var password string
		for range 1 + random.IntN(6) {
			password += pieces[random.IntN(len(pieces))]
		}
		config, err := Plain("postgres://u:" + password + "@db.test/d?sslmode=disable")
		if err != nil {
			continue
		}
		if c := config.ConnConfig; c.User != "u" || c.Password != password || c.Host != "db.test" || c.Database != "d" {
			t.Errorf("the password %q gives user %q, host %q and database %q", password, c.User, c.Host, c.Database)
		}
	}
}

func TestHostaddrIsDialledAndHostIsVerified(t *testing.T) {
	config, err := Plain("host=a.test,b.test hostaddr=127.0.0.1,::1 sslmode=verify-full ssl_min_protocol_version=TLSv1.3")
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, attempt := range attempts(&config.ConnConfig.Config) {
		addresses, _ := config.ConnConfig.LookupFunc(t.Context(), attempt.Host)
		got = append(got, fmt.Sprintf("%s %v %x", attempt.TLSConfig.ServerName, addresses, attempt.TLSConfig.MinVersion))
	}
	if want := []string{"a.test [127.0.0.1] 304", "b.test [::1] 304"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
