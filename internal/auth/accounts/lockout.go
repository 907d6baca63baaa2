package accounts

import (
	"maps"
	"sync"
	"time"
)

// Lockout locks a key for one period when it fails limit times within one period.
type Lockout struct {
	limit  int
	period time.Duration

	mu     sync.Mutex
	counts map[string]count
	swept  time.Time
}

type count struct {
	failures int
	ends     time.Time
}

// NewLockout makes a counter.
func NewLockout(limit int, period time.Duration) *Lockout {
	return &Lockout{limit: limit, period: period, counts: map[string]count{}}
}

// Locked tells how much longer a key is locked out; zero if it is not.
func (c *Lockout) Locked(key string) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if entry := c.counts[key]; entry.failures >= c.limit {
		return max(0, time.Until(entry.ends))
	}
	return 0
}

// Fail counts a failure, and reports whether it is the one that locks the key.
func (c *Lockout) Fail(key string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if now.Sub(c.swept) > c.period {
		maps.DeleteFunc(c.counts, func(_ string, entry count) bool { return !entry.ends.After(now) })
		c.swept = now
	}
	entry := c.counts[key]
	if !entry.ends.After(now) {
		entry = count{ends: now.Add(c.period)}
	}
	if entry.failures++; entry.failures == c.limit {
		entry.ends = now.Add(c.period)
	}
	c.counts[key] = entry
	return entry.failures == c.limit
}

// Forget clears a key's failures.
func (c *Lockout) Forget(key string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.counts, key)
}
