package cache

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestACrowdSharesOneLoadUntilItExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New[int64](time.Second, time.Minute)
		var loads atomic.Int64
		load := func(context.Context) (int64, error) {
			time.Sleep(time.Millisecond)
			return loads.Add(1), nil
		}
		for want := int64(1); want <= 2; want++ {
			var crowd sync.WaitGroup
			for range 20 {
				crowd.Go(func() {
					if got, err := c.Get(t.Context(), "k", load); got != want || err != nil {
						t.Errorf("got load %d, %v; want load %d", got, err, want)
					}
				})
			}
			crowd.Wait()
			time.Sleep(2 * time.Second)
		}
	})
}

func TestAHangingDatabaseIsNotAskedAgainAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, loads := New[int](time.Second, time.Minute), 0
		hang := func(ctx context.Context) (int, error) {
			loads++
			<-ctx.Done()
			return 0, ctx.Err()
		}
		for range 2 {
			if _, err := c.Get(t.Context(), "k", hang); !errors.Is(err, context.DeadlineExceeded) || loads != 1 {
				t.Errorf("got %v after %d loads, want a timeout after one", err, loads)
			}
			time.Sleep(10 * time.Second)
		}
	})
}

func TestOldAndSurplusAnswersAreDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New[int](time.Second, time.Minute)
		get := func(key int) {
			if got, _ := c.Get(t.Context(), strconv.Itoa(key), func(context.Context) (int, error) { return key, nil }); got != key {
				t.Errorf("key %d gave %d", key, got)
			}
		}
		for key := range 2 * capacity {
			get(key)
		}
		if c.answers.Len() != capacity {
			t.Errorf("%d answers are kept, want %d", c.answers.Len(), capacity)
		}
		time.Sleep(2 * time.Second)
		get(-1)
		if evicted := c.answers.Metrics().Evictions; evicted != 2*capacity {
			t.Errorf("%d answers were dropped, want all %d old ones", evicted, 2*capacity)
		}
	})
}
