package api

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/pgstow/pgstow/internal/core/retry"
)

const (
	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute
	stopGrace     = 5 * time.Second
)

// Serve answers on a listener, and does the API's background work, until ctx ends. It then lets
// requests finish for a moment, and closes the listener and every connection to an archive.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	defer s.archives.Close()
	server := &http.Server{
		Handler: s.router, ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: headerTimeout, ReadTimeout: bodyTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: 2 * maxURLBytes,
	}
	server.RegisterOnShutdown(func() { close(s.stopping) })

	// The background work outlives the last request, whose audit entry it must store.
	work, stopWork := context.WithCancel(context.WithoutCancel(ctx))
	var jobs sync.WaitGroup
	defer jobs.Wait()
	defer stopWork()
	for _, job := range s.background() {
		jobs.Go(func() { job(work) })
	}

	ended := make(chan error, 1)
	go func() {
		if s.certificate == nil {
			ended <- server.Serve(listener)
			return
		}
		server.TLSConfig = &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: s.certificate.Get}
		ended <- server.ServeTLS(listener, "", "")
	}()
	select {
	case err := <-ended:
		return errors.Join(fmt.Errorf("serve the API: %w", err), server.Close())
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(work, stopGrace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		return server.Close()
	}
	return nil
}

// every makes a background job that runs step at once and then at each period, and logs its failures.
func (s *Server) every(period time.Duration, what string, step func(context.Context) error) func(context.Context) {
	return func(ctx context.Context) {
		for {
			if err := step(ctx); err != nil && ctx.Err() == nil {
				s.log.Warn("could not "+what, "error", err)
			}
			if retry.Sleep(ctx, period) != nil {
				return
			}
		}
	}
}
