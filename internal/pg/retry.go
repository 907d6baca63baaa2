package pg

import (
	"context"
	"math/rand/v2"
	"time"
)

// Sleep waits for d, or until ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}

// Persist repeats a statement that gave up on a lock, for up to patience. The jittered pause lets the
// sessions that queued behind it go through.
func Persist(ctx context.Context, patience time.Duration, statement func() error) error {
	deadline := time.Now().Add(patience)
	for {
		err := statement()
		if !Contended(err) || time.Now().After(deadline) {
			return err
		}
		if err := Sleep(ctx, 200*time.Millisecond+rand.N(600*time.Millisecond)); err != nil { // Jitter needs no secrecy.
			return err
		}
	}
}
