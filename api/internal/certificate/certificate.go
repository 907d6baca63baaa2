// Package certificate serves a TLS certificate from files, and picks up a renewed one without a restart.
package certificate

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/pgstow/pgstow/internal/control/config"
)

// Reloader watches two files by their content, since a swapped symlink need not change a timestamp.
type Reloader struct {
	files config.TLS
	log   *slog.Logger

	mu      sync.Mutex
	current *tls.Certificate
	content []byte
	checked time.Time
}

// Load reads the certificate and its key for the first time.
func Load(files config.TLS, log *slog.Logger) (*Reloader, error) {
	c := &Reloader{files: files, log: log}
	return c, c.load()
}

func (c *Reloader) load() error {
	c.checked = time.Now()
	chain, chainErr := os.ReadFile(c.files.CertFile)
	key, keyErr := os.ReadFile(c.files.KeyFile)
	if err := errors.Join(chainErr, keyErr); err != nil {
		return fmt.Errorf("tls: %w", err)
	}
	content := bytes.Join([][]byte{chain, key}, nil)
	if c.current != nil && bytes.Equal(content, c.content) {
		return nil
	}
	c.content = content
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return fmt.Errorf("tls: cert_file and key_file must hold a matching PEM certificate and key: %w", err)
	}
	c.current = &pair
	return nil
}

// Get serves the last good pair, so that a renewal caught between its two writes drops no caller.
func (c *Reloader) Get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.checked) > time.Second {
		if err := c.load(); err != nil {
			c.log.Warn("still serving the previous certificate", "error", err)
		}
	}
	return c.current, nil
}
