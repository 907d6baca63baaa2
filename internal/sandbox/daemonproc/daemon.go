// Package daemonproc runs the pgstow daemon as a child process and calls its API, as a user would.
// The demo, the benchmarks and the browser tests share it.
package daemonproc

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"syscall"
	"time"
)

const startTimeout = 2 * time.Minute

// Options say how to start a daemon.
type Options struct {
	Binary string
	Config string // the path of its configuration
	Listen string // the address that the configuration has it listen on
	Log    io.Writer
	// Password is the first admin's. Default: a random one.
	Password string
	// Env adds to the environment.
	Env []string
}

// Daemon is a running `pgstow run`, with a client that is logged in as admin.
type Daemon struct {
	Client
	Password string // the admin's
	Pid      int

	stop   context.CancelFunc
	exited chan struct{}
	err    error
}

// Start runs a daemon until Stop, and waits until it is ready. Its data_dir must have no admin yet.
func Start(ctx context.Context, opts Options) (*Daemon, error) {
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	d := &Daemon{Client: Client{URL: "http://" + opts.Listen}, Password: cmp.Or(opts.Password, rand.Text()[:16]), stop: stop, exited: make(chan struct{})}
	cmd := exec.CommandContext(life, opts.Binary, "run", "--config", opts.Config)
	cmd.Env = append(append(os.Environ(), opts.Env...), "PGSTOW_ADMIN_PASSWORD="+d.Password)
	cmd.Stdout, cmd.Stderr = opts.Log, opts.Log
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 30 * time.Second
	endWithParent(cmd)
	if err := cmd.Start(); err != nil {
		stop()
		return nil, err
	}
	d.Pid = cmd.Process.Pid
	go func() {
		d.err = cmd.Wait()
		close(d.exited)
	}()
	if err := d.await(ctx); err != nil {
		return nil, errors.Join(err, d.Stop())
	}
	return d, nil
}

func (d *Daemon) await(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for {
		err := d.Call(ctx, http.MethodGet, "/ready", nil, nil)
		if err == nil {
			return d.Login(ctx, "admin", d.Password)
		}
		select {
		case <-d.exited:
			return errors.New("pgstow exited before it was ready")
		case <-ctx.Done():
			return fmt.Errorf("pgstow did not become ready: %w", errors.Join(ctx.Err(), err))
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// Exited is closed when the daemon has ended.
func (d *Daemon) Exited() <-chan struct{} { return d.exited }

// Stop ends the daemon with SIGTERM, and reports an unclean exit.
func (d *Daemon) Stop() error {
	d.stop()
	<-d.exited
	if d.err == nil || errors.Is(d.err, context.Canceled) {
		return nil
	}
	return fmt.Errorf("pgstow run: %w", d.err)
}
