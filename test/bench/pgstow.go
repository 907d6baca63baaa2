package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/Shopify/toxiproxy/v2"
	"github.com/rs/zerolog"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/sandbox/daemonproc"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

// pgstowFile is what a trial's configuration keeps from one rewrite to the next.
type pgstowFile struct{ path, listen, archive string }

// Configure writes pgstow's configuration: one source, app, with these policies. top adds top-level keys.
func (t *Trial) Configure(top daemonproc.Object, policies ...model.Policy) {
	if t.config.path == "" {
		t.config = pgstowFile{path: filepath.Join(t.Dir, "pgstow.yaml"), listen: t.freeAddress(), archive: t.archiveURL()}
	}
	file := daemonproc.Object{
		"data_dir": filepath.Join(t.Dir, "data_dir"), "listen": t.config.listen, "archive": t.config.archive,
		"sources": []daemonproc.Object{{"name": "app", "url": t.Source.URL, "policies": policies}},
	}
	maps.Copy(file, top)
	text, err := json.Marshal(file)
	t.Check(err)
	t.Check(os.WriteFile(t.config.path, text, 0o600))
}

func (t *Trial) binary() string {
	if t.side.baseline {
		return t.lab.baseline
	}
	return t.lab.pgstow
}

// Once runs `pgstow once`, and records its peak Memory. Timed, it pays for its start, preflight and exit.
func (t *Trial) Once() { t.startOnce()() }

func (t *Trial) startOnce() (finish func()) {
	pid, wait := t.Background(t.binary(), "once", "--config", t.config.path)
	record := t.WatchMemory(pid)
	return func() {
		wait()
		record()
	}
}

// Daemon starts `pgstow run` for the rest of the trial.
func (t *Trial) Daemon() *daemonproc.Daemon {
	out, sink := t.output()
	daemon, err := daemonproc.Start(t.Ctx, daemonproc.Options{Binary: t.binary(), Config: t.config.path, Listen: t.config.listen, Log: sink})
	if err != nil {
		t.Check(fmt.Errorf("%w\n%s", err, out))
	}
	t.Cleanup(func() { t.Check(daemon.Stop()) })
	return daemon
}

var peakMemory = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)

// WatchMemory follows a process's peak resident size, which Linux alone tells, until record is called.
// The figure that wait4 gives will not do: it starts from the parent's size.
func (t *Trial) WatchMemory(pid int) (record func()) {
	stop, result := make(chan struct{}), make(chan float64, 1)
	go func() {
		var kB float64
		for watching := true; watching; {
			select {
			case <-stop:
				watching = false
			case <-t.Ctx.Done():
				watching = false
			case <-time.After(20 * time.Millisecond):
			}
			status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // It goes with the process.
			if match := peakMemory.FindSubmatch(status); match != nil {
				kB, _ = strconv.ParseFloat(string(match[1]), 64)
			}
		}
		result <- kB
	}()
	return func() {
		close(stop)
		if kB := <-result; kB > 0 {
			t.Sample[Memory] = kB * 1024 / 1e6
		}
	}
}

func (t *Trial) freeAddress() string {
	port, err := pgserver.FreePort(t.Ctx)
	t.Check(err)
	return "127.0.0.1:" + strconv.Itoa(port)
}

// archiveURL leads a distant side through toxiproxy, with half the round trip each way.
func (t *Trial) archiveURL() string {
	if t.side.roundTrip == 0 {
		return t.Archive.URL
	}
	server := toxiproxy.NewServer(toxiproxy.NewMetricsContainer(nil), zerolog.Nop())
	proxy := toxiproxy.NewProxy(server, "archive", t.freeAddress(), t.lab.archive.Addr())
	for _, stream := range []string{"upstream", "downstream"} {
		toxic := fmt.Sprintf(`{"type": "latency", "stream": %q, "attributes": {"latency": %d}}`, stream, t.side.roundTrip.Milliseconds()/2)
		_, err := proxy.Toxics.AddToxicJson(strings.NewReader(toxic))
		t.Check(err)
	}
	t.Check(proxy.Start())
	t.Cleanup(proxy.Stop)
	return strings.Replace(t.Archive.URL, proxy.Upstream, proxy.Listen, 1)
}
