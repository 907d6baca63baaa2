//go:build compat

package compat

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/sandbox/daemonproc"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
	"github.com/pgstow/pgstow/test/pgtest"
)

const password = "a long enough password"

// orders and items are a family, logs has no key, readings is partitioned, contracts gets a legal hold,
// events is tiered, and ledger is only mirrored.
const schema = `
	CREATE TABLE orders (id int PRIMARY KEY, at timestamptz NOT NULL, region text, amount numeric(12, 2), extra jsonb);
	CREATE TABLE items (LIKE orders INCLUDING ALL, FOREIGN KEY (id) REFERENCES orders);
	CREATE TABLE logs (LIKE orders); ALTER TABLE logs REPLICA IDENTITY FULL;
	CREATE TABLE readings (LIKE orders, PRIMARY KEY (id, at)) PARTITION BY RANGE (at);
	CREATE TABLE readings_old PARTITION OF readings FOR VALUES FROM (MINVALUE) TO ('2021-01-01');
	CREATE TABLE readings_new PARTITION OF readings DEFAULT;
	CREATE TABLE contracts (LIKE orders INCLUDING ALL);
	CREATE TABLE events (LIKE orders INCLUDING ALL);
	CREATE TYPE kind AS ENUM ('debit', 'credit');
	CREATE TABLE ledger (id numeric, kind kind, memo xml DEFAULT '<a/>', PRIMARY KEY (id, kind));
	CREATE FUNCTION sample(first int, last int, since timestamptz) RETURNS SETOF orders LANGUAGE sql AS $$
		SELECT g, since + g * interval '1.5 s', (ARRAY['eu', 'us', NULL, 'ü "q",'])[1 + g % 4], g / 8.0, jsonb_build_object('g', g)
		FROM generate_series(first, last) g $$;
	INSERT INTO ledger SELECT g, 'debit' FROM generate_series(1, 100) g;
	INSERT INTO events SELECT * FROM sample(1, 200, '2020-01-01')`

const configuration = `
data_dir: %[1]s/data
listen: %[2]s
archive: %[3]q
object_store: {url: "file://%[1]s/tier"}
sources:
  - name: app
    url: %[4]q
    policies:
      - {table: orders, children: [items], purge_after: 7y, %[5]s}
      - {table: logs, %[5]s}
      - {table: readings, %[5]s}
      - {table: contracts, %[5]s}
      - {table: events, tier_after: 1s, %[5]s}
      - {table: ledger}
`

// installation is two databases and a folder, on which either binary can be run.
type installation struct {
	t               *testing.T
	source, archive *pgtest.DB
	folder, listen  string
	binary          string
}

func install(t *testing.T, binary string) *installation {
	t.Helper()
	port, err := pgserver.FreePort(t.Context())
	pgtest.Must(t, err)
	in := &installation{t, pgtest.Source(t), pgtest.Archive(t), t.TempDir(), fmt.Sprint("127.0.0.1:", port), binary}
	in.source.Exec(schema)
	const aged = `age_column: at, archive_after: 30d, schedule: "0 0 29 2 *", purge_schedule: "0 0 29 2 *"`
	pgtest.Must(t, os.Mkdir(filepath.Join(in.folder, "tier"), 0o700))
	pgtest.Must(t, os.WriteFile(in.config(), fmt.Appendf(nil, configuration, in.folder, in.listen, in.archive.URL, in.source.URL, aged), 0o600))
	return in
}

func (in *installation) config() string { return filepath.Join(in.folder, "pgstow.yaml") }

// run runs a command that must succeed, and returns what it printed as JSON.
func (in *installation) run(args ...string) (result any) {
	in.t.Helper()
	pgtest.Must(in.t, json.Unmarshal(output(in.t, in.folder, in.binary, append(args, "--json", "--config", in.config())...), &result))
	return result
}

// serve runs the daemon for as long as use does, and gives use the admin's client.
func (in *installation) serve(use func(admin client)) {
	in.t.Helper()
	daemon, err := daemonproc.Start(in.t.Context(), daemonproc.Options{
		Binary: in.binary, Config: in.config(), Listen: in.listen, Password: password, Log: in.t.Output(),
	})
	pgtest.Must(in.t, err)
	defer func() { pgtest.Must(in.t, daemon.Stop()) }()
	use(client{in.t, daemon.Client})
}

// client ends the test when a call fails.
type client struct {
	t *testing.T
	daemonproc.Client
}

func (c client) call(method, path string, body any) (reply object) {
	c.t.Helper()
	pgtest.Must(c.t, c.Call(c.t.Context(), method, path, body, &reply))
	return reply
}

func (c client) refuses(method, path string, body any) {
	c.t.Helper()
	if err := c.Call(c.t.Context(), method, path, body, nil); err == nil || !strings.Contains(err.Error(), ": 403 ") && !strings.Contains(err.Error(), ": 404 ") {
		c.t.Errorf("%s %s should be forbidden, and got: %v", method, path, err)
	}
}

// as logs in as another user.
func (c client) as(username string) client {
	c.t.Helper()
	c.Token = ""
	c.Token, _ = c.call("POST", "/auth/login", object{"username": username, "password": password})["access_token"].(string)
	return c
}

func (c client) download(path string) []byte {
	c.t.Helper()
	request, err := http.NewRequestWithContext(c.t.Context(), http.MethodGet, c.URL+path, nil)
	pgtest.Must(c.t, err)
	request.Header.Set("Authorization", "Bearer "+c.Token)
	reply, err := http.DefaultClient.Do(request)
	pgtest.Must(c.t, err)
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	if err != nil || reply.StatusCode != http.StatusOK {
		c.t.Fatalf("GET %s: %s: %v: %s", path, reply.Status, err, body)
	}
	return body
}
