package pg

import (
	"context"
	"errors"
	"time"

	"github.com/pgstow/pgstow/internal/core/retry"
)

// RetryLocks repeats a statement that gave up on a lock, or yielded one, for up to patience. The pause between tries
// lets the sessions that queued behind it go through.
func RetryLocks(ctx context.Context, patience time.Duration, statement func() error) error {
	schedule := retry.Schedule{First: 500 * time.Millisecond, Longest: 500 * time.Millisecond, Patience: patience}
	return schedule.Do(ctx, GaveWay, statement)
}

// GaveWay reports whether work ended only to keep out of another session's way, so that it can be tried again.
func GaveWay(err error) bool { return Contended(err) || errors.Is(err, ErrYielded) }
