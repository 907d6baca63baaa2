package mirror

import (
	"context"
	"time"

	"github.com/pgstow/pgstow/internal/core/retry"
)

// explainWait runs wait. While that lasts, it asks now and then whom it is waiting for, and tells that to report.
func explainWait(ctx context.Context, whom func(context.Context) (string, error), report func(string), wait func() error) error {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for pause := 3 * time.Second; retry.Sleep(ctx, pause) == nil; pause = min(2*pause, time.Minute) {
			if names, _ := whom(ctx); names != "" { // If the source does not answer, the wait fails too.
				report(names)
			}
		}
	}()
	defer func() {
		cancel()
		<-done
	}()
	return wait()
}
