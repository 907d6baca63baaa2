package pg

import (
	"context"
	"time"

	"github.com/pgstow/pgstow/internal/core/retry"
)

// RetryLocks repeats a statement that gave up on a lock, for up to patience. The pause between tries
// lets the sessions that queued behind it go through.
func RetryLocks(ctx context.Context, patience time.Duration, statement func() error) error {
	schedule := retry.Schedule{First: 500 * time.Millisecond, Longest: 500 * time.Millisecond, Patience: patience}
	return schedule.Do(ctx, Contended, statement)
}
