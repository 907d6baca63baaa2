package retry_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/core/retry"
)

func TestDo(t *testing.T) {
	errBusy, errFatal, errStopped := errors.New("busy"), errors.New("fatal"), errors.New("stopped")
	for name, c := range map[string]struct {
		results []error
		stop    bool
		want    error
		tries   int
	}{
		"succeeds in the end":       {results: []error{errBusy, errBusy, nil}, tries: 3},
		"stops at a lasting error":  {results: []error{errBusy, errFatal, nil}, want: errFatal, tries: 2},
		"runs out of attempts":      {results: []error{errBusy, errBusy, errBusy, nil}, want: errBusy, tries: 3},
		"ends with the context too": {results: []error{errBusy, nil}, stop: true, want: errStopped, tries: 1},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, stop := context.WithCancelCause(t.Context())
			defer stop(nil)
			tries := 0
			schedule := retry.Schedule{First: time.Millisecond, Longest: time.Millisecond, Attempts: 3}
			err := schedule.Do(ctx, func(err error) bool { return errors.Is(err, errBusy) }, func() error {
				if tries++; c.stop {
					stop(errStopped)
				}
				return c.results[tries-1]
			})
			if !errors.Is(err, c.want) || tries != c.tries {
				t.Errorf("got %v after %d tries, want %v after %d", err, tries, c.want, c.tries)
			}
		})
	}
}
