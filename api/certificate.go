package api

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

// certificate follows two files by their content, since a swapped symlink need not change a timestamp.
type certificate struct {
	files config.TLS
	log   *slog.Logger

	mu      sync.Mutex
	current *tls.Certificate
	content []byte
	checked time.Time
}

func (c *certificate) load() error {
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

// get serves the last good pair, so that a renewal caught between its two writes drops no caller.
func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.checked) > time.Second {
		if err := c.load(); err != nil {
			c.log.Warn("still serving the previous certificate", "error", err)
		}
	}
	return c.current, nil
}
