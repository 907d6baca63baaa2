// Package audit records who did and read what, in the top-level archive database.
package audit

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/history/pools"
)

// The outcomes of a request.
const (
	OK     = "ok"
	Denied = "denied"
	Failed = "failed"
)

const (
	maxPending    = 50_000
	maxFieldBytes = 4096
	flushEvery    = 250 * time.Millisecond
	flushTimeout  = 5 * time.Second
	retryEvery    = 2 * time.Second
)

// Entry is one request.
type Entry struct {
	ID int64     `json:"id"`
	At time.Time `json:"at"`
	// Actor is the username, or the one that a failed login claimed.
	Actor     string            `json:"actor"`
	Address   string            `json:"address"`
	RequestID string            `json:"request_id"`
	Action    string            `json:"action"`
	Target    string            `json:"target"`
	Outcome   string            `json:"outcome" enum:"ok,denied,failed"`
	Status    int               `json:"status"`
	Detail    map[string]string `json:"detail"`
}

// Log writes entries in batches. While the archive is down they wait in memory; those that cannot
// wait any longer go to the process's log instead.
type Log struct {
	archives *pools.Set
	log      *slog.Logger
	writing  chan struct{}

	mu      sync.Mutex
	pending []Entry
}

// New makes a log, which Run keeps flushed.
func New(set *pools.Set, log *slog.Logger) *Log {
	return &Log{archives: set, log: log, writing: make(chan struct{}, 1)}
}

// Record queues an entry, and never blocks.
func (l *Log) Record(e Entry) {
	e.At = time.Now()
	e.Actor, e.Target = storable(e.Actor), storable(e.Target)
	detail := make(map[string]string, len(e.Detail))
	for key, value := range e.Detail {
		detail[key] = storable(value)
	}
	e.Detail = detail
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.pending) < maxPending {
		l.pending = append(l.pending, e)
	} else {
		l.spill(e)
	}
}

// storable bounds a caller's text, and mends what PostgreSQL would refuse with the whole batch.
func storable(text string) string {
	text = text[:min(len(text), maxFieldBytes)]
	return strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", "\uFFFD"), "\uFFFD")
}

func (l *Log) spill(e Entry) {
	l.log.Warn("audit entry not stored in the archive", "at", e.At, "actor", e.Actor, "address", e.Address,
		"request_id", e.RequestID, "action", e.Action, "target", e.Target, "status", e.Status, "detail", e.Detail)
}

// Run flushes until ctx ends, and once more then.
func (l *Log) Run(ctx context.Context) {
	for ctx.Err() == nil {
		wait := flushEvery
		if err := l.Flush(context.WithoutCancel(ctx)); err != nil {
			l.log.Warn("audit entries are waiting for the archive", "error", err)
			wait = retryEvery
		}
		select {
		case <-ctx.Done():
		case <-time.After(wait):
		}
	}
	if l.Flush(context.WithoutCancel(ctx)) != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		for _, e := range l.pending {
			l.spill(e)
		}
	}
}

// Flush stores all that was recorded on this node before the call.
func (l *Log) Flush(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, flushTimeout)
	defer cancel()
	select {
	case l.writing <- struct{}{}:
		defer func() { <-l.writing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	l.mu.Lock()
	batch := slices.Clip(l.pending)
	l.mu.Unlock()
	if len(batch) == 0 {
		return nil
	}
	if err := l.store(ctx, batch); err != nil {
		return fmt.Errorf("store audit entries: %w", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pending = slices.Clone(l.pending[len(batch):])
	return nil
}

func (l *Log) store(ctx context.Context, batch []Entry) error {
	db, err := l.archives.Home(ctx)
	if err != nil {
		return err
	}
	return pgx.BeginFunc(ctx, db.Write, func(tx pgx.Tx) error {
		// Nodes take turns, so that one who follows the ids misses none.
		if _, err := tx.Exec(ctx, `SET LOCAL idle_in_transaction_session_timeout = '5s'; SELECT pg_advisory_xact_lock(1885827955, 2)`); err != nil {
			return err
		}
		_, err := tx.CopyFrom(ctx, pgx.Identifier{"pgstow", "audit"},
			[]string{"at", "actor", "address", "request_id", "action", "target", "outcome", "status", "detail"},
			pgx.CopyFromSlice(len(batch), func(i int) ([]any, error) {
				e := batch[i]
				return []any{e.At, e.Actor, e.Address, e.RequestID, e.Action, e.Target, e.Outcome, e.Status, e.Detail}, nil
			}))
		return err
	})
}
