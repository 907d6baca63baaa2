//go:build pgbouncer

package preflight_test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
	"github.com/pgstow/pgstow/test/pgtest"
)

// This needs PgBouncer installed, hence the build tag.
func TestAPoolerIsRefused(t *testing.T) {
	source := pgtest.Source(t)
	host, upstream, _ := net.SplitHostPort(source.Server.Addr())
	port, err := pgserver.FreePort(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	config := fmt.Sprintf("[databases]\n* = host=%s port=%s user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = %d\n"+
		"unix_socket_dir =\nauth_type = any\npool_mode = transaction\n", host, upstream, port)
	if os.Geteuid() == 0 {
		config += "user = nobody\n"
	}
	path := filepath.Join(t.TempDir(), "pgbouncer.ini")
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	pooler := exec.CommandContext(t.Context(), "pgbouncer", path)
	if err := pooler.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = pooler.Wait() }) // The end of the test kills it.
	address := fmt.Sprintf("127.0.0.1:%d", port)
	pgtest.Eventually(t, "PgBouncer to listen", func() bool {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", address)
		return err == nil && conn.Close() == nil
	})
	expect(t, "postgres://postgres@"+address+"/"+source.Name, pgtest.Archive(t).URL, nil, "error pooler: the source")
}
