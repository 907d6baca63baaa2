//go:build engines

package engines

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/pgstow/pgstow/internal/sandbox/daemonproc"
	"github.com/pgstow/pgstow/test/pgtest"
)

const (
	shop = `
		CREATE TABLE orders (id int PRIMARY KEY, at timestamptz, region text, total numeric(8,2), paid boolean, note text, tags text[], doc jsonb, seats int4range);
		CREATE TABLE items (id int PRIMARY KEY, order_id int REFERENCES orders, sku text);`
	sales = `
		INSERT INTO orders SELECT g, timestamptz '2020-01-01Z' + g * interval '25 hours', (ARRAY['eu', 'us'])[g %% 2 + 1], g * 1.5, g %% 3 = 0,
			(ARRAY['the quick fox', 'lazy dogs', 'a,b (c)'])[g %% 4], ARRAY['t' || g %% 2, 't' || g %% 3],
			jsonb_build_object('to', jsonb_build_object('city', (ARRAY['Oslo', 'Lima'])[g %% 3])), int4range(g, g + 3) FROM generate_series(%[1]d, %[2]d) g;
		INSERT INTO items SELECT g * 3 + n, g, 's' || (g + n) %% 4 FROM generate_series(%[1]d, %[2]d) g, generate_series(1, g %% 4) n`
)

// The first 20 orders and their items are tiered, and the next 10 are in PostgreSQL.
func TestPostgrestJS(t *testing.T) {
	t.Parallel()
	source, archive, truth, dir := pgtest.Source(t), pgtest.Archive(t), pgtest.Archive(t), t.TempDir()
	config, listen := filepath.Join(dir, "pgstow.yaml"), fmt.Sprint("127.0.0.1:", freePort(t))
	once := func(keys string) {
		pgtest.Must(t, os.WriteFile(config, fmt.Appendf(nil, `{data_dir: data, listen: %q, archive: %q, object_store: {url: %q}, sources: [{name: shop, url: %q, `+
			`policies: [{table: orders, age_column: at, archive_after: 30d, children: all, %s}]}]}`, listen, archive.URL, "file://"+dir+"/tier", source.URL, keys), 0o600))
		if out, err := command(t, pgtest.Binary(t), "once", "--config", config).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
	}
	truth.Exec(shop + fmt.Sprintf(sales, 1, 30))
	source.Exec(shop + fmt.Sprintf(sales, 1, 20))
	pgtest.Eventually(t, "the first orders are tiered", func() bool {
		once("tier_after: 1s")
		return archive.Value(`SELECT count(*) FROM shop.orders`) == "0"
	})
	source.Exec(fmt.Sprintf(sales, 21, 30))
	once("tier_after: 30d")
	archive.Expect(`SELECT count(*), (SELECT count(*) FROM pgstow.iceberg_tables) FROM shop.orders WHERE _stow_state = 'archived'`, "10|2")

	daemon, err := daemonproc.Start(t.Context(), daemonproc.Options{Binary: pgtest.Binary(t), Config: config, Listen: listen, Log: t.Output()})
	pgtest.Must(t, err)
	defer func() { pgtest.Must(t, daemon.Stop()) }()
	script, err := filepath.Abs("postgrest.mjs")
	pgtest.Must(t, err)
	node := command(t, "node", script, home(t, "postgrest-js"), daemon.URL, daemon.Token)
	node.Stderr = t.Output()
	out, err := node.Output()
	pgtest.Must(t, err)
	var results []struct {
		URL, SQL string
		Got      json.RawMessage
	}
	pgtest.Must(t, json.Unmarshal(out, &results))
	for _, r := range results {
		if want := truth.Value(r.SQL); truth.Value(`SELECT $1::jsonb = $2::text::jsonb`, r.Got, want) != "t" || want == "[]" {
			t.Errorf("%s\n got %s\nwant %s", r.URL, r.Got, want)
		}
	}
	if t.Logf("%d calls", len(results)); len(results) < 40 {
		t.Error("too few calls were made")
	}
}
