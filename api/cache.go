package api

import (
	"context"
	"sync"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/discover"
)

// caches keep a crowd of requests from each asking a database the same question.
type caches struct {
	names      cache[[]access.Table]     // by archive URL
	mirrors    cache[[]archive.Table]    // by source
	discovered cache[[]discover.Table]   // by source URL
	status     cache[model.SourceStatus] // by source
}

// cache shares each answer, or failure, for a moment. Its zero value is ready.
type cache[T any] struct {
	mu      sync.Mutex
	entries map[string]*cached[T]
}

type cached[T any] struct {
	ready   chan struct{}
	value   T
	err     error
	expires time.Time // zero while loading
}

// freshness says how long an answer is kept, and how long it is waited for.
type freshness struct{ keep, wait time.Duration }

func (c *cache[T]) get(ctx context.Context, key string, f freshness, load func(context.Context) (T, error)) (T, error) {
	c.mu.Lock()
	entry := c.entries[key]
	if entry == nil || !entry.expires.IsZero() && time.Now().After(entry.expires) {
		entry = &cached[T]{ready: make(chan struct{})}
		if c.entries == nil {
			c.entries = map[string]*cached[T]{}
		}
		c.entries[key] = entry
		go c.fill(context.WithoutCancel(ctx), entry, f, load) // One caller who leaves must not fail the others.
	}
	c.mu.Unlock()
	select {
	case <-entry.ready:
		return entry.value, entry.err
	case <-ctx.Done():
		return *new(T), ctx.Err()
	}
}

func (c *cache[T]) fill(ctx context.Context, entry *cached[T], f freshness, load func(context.Context) (T, error)) {
	ctx, cancel := context.WithTimeout(ctx, f.wait)
	defer cancel()
	entry.value, entry.err = load(ctx)
	if ctx.Err() != nil {
		f.keep = f.wait // A database that hangs must not make every request wait for it.
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	entry.expires = time.Now().Add(f.keep)
	close(entry.ready)
}
