// Package retry repeats work that may succeed later, with growing and jittered pauses.
package retry

import (
	"context"
	"time"

	"github.com/cenkalti/backoff/v5"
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

// Schedule says how often work is tried again.
type Schedule struct {
	// First is the first pause. Each later one is twice as long, up to Longest, and all vary by half.
	First, Longest time.Duration
	// Patience bounds the whole wait, and Attempts the tries. Zero means no bound.
	Patience time.Duration
	Attempts uint
}

// Pauses gives the schedule's pauses one by one, for a loop that Do does not fit.
func (s Schedule) Pauses() *backoff.ExponentialBackOff {
	return &backoff.ExponentialBackOff{InitialInterval: s.First, MaxInterval: s.Longest, Multiplier: 2, RandomizationFactor: 0.5}
}

// Do runs work until it succeeds, fails with an error that temporary does not accept, or the schedule
// runs out. It returns the last error of work, or the cause if ctx ends first.
func (s Schedule) Do(ctx context.Context, temporary func(error) bool, work func() error) error {
	var last error
	_, err := backoff.Retry(ctx, func() (struct{}, error) {
		if last = work(); last != nil && temporary(last) {
			return struct{}{}, last
		}
		return struct{}{}, nil
	}, backoff.WithBackOff(s.Pauses()), backoff.WithMaxElapsedTime(s.Patience), backoff.WithMaxTries(s.Attempts))
	if err != nil {
		return err
	}
	return last
}
