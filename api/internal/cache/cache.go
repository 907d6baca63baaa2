// Package cache lets many requests share one answer from a database for a moment.
package cache

import (
	"context"
	"time"

	"github.com/jellydator/ttlcache/v3"
	"golang.org/x/sync/singleflight"
)

// capacity bounds a cache. Its keys are sources and archives, so only a stream of changed URLs reaches it.
const capacity = 1024

// Cache keeps each answer, or failure, until it expires, and loads a key once for all who ask at the same time.
type Cache[T any] struct {
	keep, wait time.Duration
	answers    *ttlcache.Cache[string, answer[T]]
	loads      singleflight.Group
}

type answer[T any] struct {
	value T
	err   error
}

// New makes a cache that keeps an answer for keep, and gives a load up to wait.
func New[T any](keep, wait time.Duration) *Cache[T] {
	return &Cache[T]{keep: keep, wait: wait, answers: ttlcache.New(
		ttlcache.WithCapacity[string, answer[T]](capacity), ttlcache.WithDisableTouchOnHit[string, answer[T]](),
	)}
}

// Get returns the answer for key, from load if there is no fresh one.
func (c *Cache[T]) Get(ctx context.Context, key string, load func(context.Context) (T, error)) (T, error) {
	if kept := c.answers.Get(key); kept != nil {
		return kept.Value().value, kept.Value().err
	}
	loaded := c.loads.DoChan(key, func() (any, error) {
		return c.fill(context.WithoutCancel(ctx), key, load), nil // One caller who leaves must not fail the others.
	})
	select {
	case result := <-loaded:
		got, _ := result.Val.(answer[T])
		return got.value, got.err
	case <-ctx.Done():
		return *new(T), ctx.Err()
	}
}

func (c *Cache[T]) fill(ctx context.Context, key string, load func(context.Context) (T, error)) answer[T] {
	if kept := c.answers.Get(key); kept != nil {
		return kept.Value() // Another load ended after Get looked.
	}
	ctx, cancel := context.WithTimeout(ctx, c.wait)
	defer cancel()
	value, err := load(ctx)
	got, keep := answer[T]{value, err}, c.keep
	if ctx.Err() != nil {
		keep = c.wait // A database that hangs must not make every request wait for it.
	}
	c.answers.DeleteExpired()
	c.answers.Set(key, got, keep)
	return got
}
