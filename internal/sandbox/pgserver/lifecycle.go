package pgserver

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const startTimeout = 3 * time.Minute

var errExited = errors.New("PostgreSQL exited while starting")

// FreePort finds an unused loopback port. It lies below the range that the kernel gives to
// outgoing connections, so that none of them takes it while its server restarts.
func FreePort(ctx context.Context) (port int, err error) {
	for range 100 {
		port = 15000 + rand.IntN(15000)
		var listener net.Listener
		if listener, err = new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:"+strconv.Itoa(port)); err == nil {
			return port, listener.Close()
		}
	}
	return 0, fmt.Errorf("find a free port: %w", err)
}

// startOnFreePort tries again after an exit, because another process may take the port first.
func (s *Server) startOnFreePort(ctx context.Context) (err error) {
	for range 3 {
		if s.Port, err = FreePort(ctx); err != nil {
			return err
		}
		if err = s.Start(ctx); !errors.Is(err, errExited) {
			return err
		}
	}
	return err
}

// Start starts a stopped server on its old port, and waits until it takes connections.
func (s *Server) Start(ctx context.Context) error {
	if s.process != nil {
		return nil
	}
	log, err := os.OpenFile(s.logFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd, err := s.command(context.WithoutCancel(ctx), filepath.Join(s.Binaries.Dir, "postgres"), "-D", s.DataDir(), "-p", strconv.Itoa(s.Port))
	if err != nil {
		return err
	}
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("start PostgreSQL: %w", err)
	}
	exited := make(chan struct{})
	s.process, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // The log tells more than the exit status.
		close(exited)
	}()
	return s.awaitReady(ctx)
}

func (s *Server) awaitReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for !s.ready() {
		select {
		case <-s.exited:
			s.process = nil
			return fmt.Errorf("%w:\n%s", errExited, s.Log())
		case <-ctx.Done():
			return fmt.Errorf("wait for PostgreSQL: %w:\n%s", ctx.Err(), s.Log())
		case <-time.After(10 * time.Millisecond):
		}
	}
	return nil
}

// ready reads the server's state from its pid file, as pg_ctl does.
func (s *Server) ready() bool {
	text, err := os.ReadFile(filepath.Join(s.DataDir(), "postmaster.pid"))
	lines := strings.Split(string(text), "\n")
	return err == nil && len(lines) >= 8 && lines[0] == strconv.Itoa(s.process.Pid) && strings.TrimSpace(lines[7]) == "ready"
}

// Stop shuts the server down cleanly, ending its sessions.
func (s *Server) Stop() error { return s.end(syscall.SIGINT) }

// Crash ends the server without a checkpoint, so that its next start is a crash recovery.
func (s *Server) Crash() error { return s.end(syscall.SIGQUIT) }

// Restart stops the server cleanly and starts it again.
func (s *Server) Restart(ctx context.Context) error {
	if err := s.Stop(); err != nil {
		return err
	}
	return s.Start(ctx)
}

func (s *Server) end(signal os.Signal) error {
	if s.process == nil {
		return nil
	}
	if err := s.process.Signal(signal); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	select {
	case <-s.exited:
		s.process = nil
		return nil
	case <-time.After(startTimeout):
		return fmt.Errorf("PostgreSQL did not stop:\n%s", s.Log())
	}
}

func (s *Server) logFile() string { return filepath.Join(s.scratch.Dir, "log") }

// Log is all that the server has logged.
func (s *Server) Log() string {
	text, err := os.ReadFile(s.logFile())
	if err != nil {
		return err.Error()
	}
	return string(text)
}
