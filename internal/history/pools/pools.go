// Package pools keeps the API's connections to the archive databases, apart from the workers'.
package pools

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/singleflight"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/pg"
)

const (
	readConnections  = 16
	writeConnections = 4
	openTimeout      = 30 * time.Second
)

// ErrUnavailable marks an archive that could not be opened.
var ErrUnavailable = errors.New("the archive database is not available")

// DB is one archive database.
type DB struct {
	URL string
	// Write is for bookkeeping. Read is for users' queries: read-only, and with a statement timeout.
	Write, Read *pgxpool.Pool
}

// Set opens each archive database on first use.
type Set struct {
	urlOf   func(ctx context.Context, source string) (string, error)
	opening singleflight.Group

	mu   sync.Mutex
	open map[string]*DB // nil once closed
}

// New makes a set from a way to find each source's archive; no source stands for Home.
func New(urlOf func(ctx context.Context, source string) (string, error)) *Set {
	return &Set{urlOf: urlOf, open: map[string]*DB{}}
}

// Home is the top-level archive, which also keeps what belongs to no source.
func (s *Set) Home(ctx context.Context) (*DB, error) { return s.Of(ctx, "") }

// Of is the archive of a source.
func (s *Set) Of(ctx context.Context, source string) (*DB, error) {
	url, err := s.urlOf(ctx, source)
	if err != nil {
		return nil, err
	}
	return s.At(ctx, url)
}

// At is the archive at a URL. One that is slow to answer delays only its own callers.
func (s *Set) At(ctx context.Context, url string) (*DB, error) {
	if db := s.opened(url); db != nil {
		return db, nil
	}
	select {
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, ctx.Err())
	case result := <-s.opening.DoChan(url, func() (any, error) { return nil, s.connect(context.WithoutCancel(ctx), url) }):
		if result.Err != nil {
			return nil, fmt.Errorf("%w: %w", ErrUnavailable, result.Err)
		}
	}
	if db := s.opened(url); db != nil {
		return db, nil
	}
	return nil, ErrUnavailable
}

func (s *Set) opened(url string) *DB {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.open[url]
}

func (s *Set) connect(ctx context.Context, url string) error {
	if url == "" {
		return errors.New("no archive is configured")
	}
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	write, err := archive.Open(ctx, url, writeConnections)
	if err != nil {
		return err
	}
	read, err := pg.Pool(url, readConnections, pg.Settings{"default_transaction_read_only": "on", "statement_timeout": "30s"})
	if err != nil {
		write.Close()
		return err
	}
	db := &DB{URL: url, Write: write, Read: read}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open == nil || s.open[url] != nil {
		db.close()
	} else {
		s.open[url] = db
	}
	return nil
}

// Close ends every connection.
func (s *Set) Close() {
	s.mu.Lock()
	open := s.open
	s.open = nil
	s.mu.Unlock()
	for _, db := range open {
		db.close()
	}
}

func (db *DB) close() {
	db.Write.Close()
	db.Read.Close()
}
