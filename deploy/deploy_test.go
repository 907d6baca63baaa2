// Package deploy_test runs the configurations inside the deployment files, with their addresses moved to loopback.
package deploy_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/sandbox/daemonproc"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestComposeFiles(t *testing.T) {
	for _, path := range []string{"compose/single.yaml", "compose/cluster.yaml"} {
		t.Run(path, func(t *testing.T) {
			t.Parallel()
			var file struct {
				Services map[string]struct{ Environment map[string]string }
				Configs  struct{ Pgstow struct{ Content string } }
			}
			pgtest.Must(t, yaml.Unmarshal([]byte(pgtest.ReadFile(t, path)), &file))
			config := strings.ReplaceAll(file.Configs.Pgstow.Content, "$$", "$")
			for name, service := range file.Services {
				for _, variable := range regexp.MustCompile(`\$\{(\w+)`).FindAllStringSubmatch(config, -1) {
					if service.Environment[variable[1]] == "" {
						t.Errorf("%s is not given %s", name, variable[1])
					}
				}
			}
			archiveARow(t, config, len(file.Services))
		})
	}
}

func TestKubernetesManifest(t *testing.T) {
	t.Parallel()
	var config string
	var replicas int
	for document := range strings.SplitSeq(pgtest.ReadFile(t, "kubernetes/pgstow.yaml"), "\n---\n") {
		var object struct {
			Data map[string]string
			Spec struct{ Replicas int }
		}
		pgtest.Must(t, yaml.Unmarshal([]byte(document), &object))
		config, replicas = config+object.Data["pgstow.yaml"], replicas+object.Spec.Replicas
	}
	for _, daemon := range archiveARow(t, config, replicas) {
		for _, probe := range regexp.MustCompile(`httpGet: \{ path: ([^,]+)`).FindAllStringSubmatch(pgtest.ReadFile(t, "kubernetes/pgstow.yaml"), -1) {
			request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, daemon.URL+probe[1], nil)
			pgtest.Must(t, err)
			pgtest.Eventually(t, "the probe "+probe[1]+" passes", func() bool {
				reply, err := http.DefaultClient.Do(request)
				return err == nil && reply.Body.Close() == nil && reply.StatusCode == http.StatusOK
			})
		}
	}
}

func TestPackagedConfigWithItsExampleUncommented(t *testing.T) {
	t.Parallel()
	settings, example, _ := strings.Cut(pgtest.ReadFile(t, "package/pgstow.yaml"), "\n\n")
	archiveARow(t, settings+"\n"+strings.NewReplacer(
		"# ", "", "postgres://pgstow@archive.example/history", "${ARCHIVE_URL}", "postgres://pgstow@db.example/shop", "${SOURCE_URL}",
	).Replace(example), 1)
}

func freeAddress(t *testing.T) string {
	t.Helper()
	port, err := pgserver.FreePort(t.Context())
	pgtest.Must(t, err)
	return fmt.Sprintf("127.0.0.1:%d", port)
}

// localize gives node n its own folder and loopback addresses.
func localize(config string, n int, dir, listen string, peers []string) string {
	config = strings.NewReplacer(
		"${NODE}", fmt.Sprintf("pgstow-%d", n), "/var/lib/pgstow", dir, "0.0.0.0:8080", listen, "127.0.0.1:8080", listen, "0.0.0.0:8300", peers[n],
	).Replace(config)
	for i, peer := range peers {
		config = regexp.MustCompile(fmt.Sprintf(`pgstow-%d[\w.-]*:8300`, i)).ReplaceAllString(config, peer)
	}
	return config
}

// archiveARow starts that many nodes from one configuration, and has them remove an old order.
func archiveARow(t *testing.T, config string, nodes int) []*daemonproc.Daemon {
	source, archive := pgtest.Source(t), pgtest.Archive(t)
	source.Exec(`CREATE TABLE orders (id int PRIMARY KEY, created_at timestamptz);
		INSERT INTO orders VALUES (1, now() - interval '1 year'), (2, now())`)
	peers, daemons := make([]string, nodes), make([]*daemonproc.Daemon, nodes)
	for n := range peers {
		peers[n] = freeAddress(t)
	}
	var starting errgroup.Group
	for n := range nodes {
		dir := t.TempDir()
		options := daemonproc.Options{
			Binary: pgtest.Binary(t), Config: filepath.Join(dir, "pgstow.yaml"), Listen: freeAddress(t), Log: t.Output(), Password: "the same on each node",
			Env: []string{"SOURCE_URL=" + source.URL, "ARCHIVE_URL=" + archive.URL, "PGSTOW_CLUSTER_SECRET=" + strings.Repeat("secret", 8)},
		}
		local := localize(config, n, dir, options.Listen, peers)
		if strings.Contains(local, ":8300") || strings.Contains(local, ".example") {
			t.Fatalf("an address was not moved to loopback:\n%s", local)
		}
		pgtest.Must(t, os.WriteFile(options.Config, []byte(local), 0o600))
		starting.Go(func() (err error) {
			if daemons[n], err = daemonproc.Start(t.Context(), options); err == nil {
				t.Cleanup(func() { pgtest.Must(t, daemons[n].Stop()) })
			}
			return err
		})
	}
	pgtest.Must(t, starting.Wait())

	var cluster model.Cluster
	pgtest.Eventually(t, "every node has joined", func() bool {
		return daemons[0].Call(t.Context(), http.MethodGet, "/system/cluster", nil, &cluster) == nil && len(cluster.Nodes) == nodes
	})
	archive.Await("SELECT count(*) FROM shop.orders", "2")
	pgtest.Must(t, daemons[0].Call(t.Context(), http.MethodPatch, "/policies/orders", daemonproc.Object{"paused": false}, nil))
	_, err := daemons[nodes-1].Execute(t.Context(), "orders", model.KindArchive)
	pgtest.Must(t, err)
	archive.Await("SELECT id, _stow_state FROM shop.orders ORDER BY id", "1|archived\n2|live")
	source.Expect("SELECT id FROM orders", "2")
	return daemons
}
