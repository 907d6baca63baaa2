// Package audit records who did and read what, in the top-level archive database.
//
// The entry of a change goes first to an outbox in the replicated store, so that it outlasts a crash and needs no
// archive. The entries of reads and refusals, which are many, wait in memory for the next batch.
package audit

import (
	"context"
	"crypto/rand"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/history/pools"
)

// The outcomes of a request.
const (
	OK     = "ok"
	Denied = "denied"
	Failed = "failed"
)

const (
	maxInMemory   = 50_000
	maxFieldBytes = 4096
)

// Entry is one request.
type Entry struct {
	ID int64     `json:"id"`
	At time.Time `json:"at"`
	// Actor is the username, or the one that a failed login gave.
	Actor     string            `json:"actor"`
	Address   string            `json:"address"`
	RequestID string            `json:"request_id"`
	Action    string            `json:"action"`
	Target    string            `json:"target"`
	Outcome   string            `json:"outcome" enum:"ok,denied,failed"`
	Status    int               `json:"status"`
	Detail    map[string]string `json:"detail"`
	// Key is the same for every draft and copy of one entry, so that the archive keeps only one. Default: a new one.
	Key string `json:"-" db:"-"`
}

// NewKey makes a value for Entry.Key. Keys sort by time.
func NewKey() string { return time.Now().UTC().Format("20060102150405.000000") + rand.Text()[:12] }

// storable is the entry as of now, with a key, and with only text that PostgreSQL accepts.
func (e Entry) storable() Entry {
	if e.At.IsZero() {
		e.At = time.Now()
	}
	if e.Key == "" {
		e.Key = NewKey()
	}
	e.Actor, e.Target = storableText(e.Actor), storableText(e.Target)
	detail := make(map[string]string, len(e.Detail))
	for key, value := range e.Detail {
		detail[storableText(key)] = storableText(value)
	}
	e.Detail = detail
	return e
}

// storableText bounds a caller's text, and replaces the bytes for which PostgreSQL would refuse the whole batch.
func storableText(text string) string {
	text = text[:min(len(text), maxFieldBytes)]
	return strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", "\uFFFD"), "\uFFFD")
}

// Log takes entries, and reads them back. Run moves them to the archive.
type Log struct {
	store    kv.Store
	archives *pools.Set
	log      *slog.Logger
	// flushing admits one flush at a time.
	flushing *semaphore.Weighted
	// waiting is how many entries the outbox had at the last flush.
	waiting atomic.Int64

	mu       sync.Mutex
	inMemory []Entry
}

// New makes a log.
func New(store kv.Store, set *pools.Set, log *slog.Logger) *Log {
	return &Log{store: store, archives: set, log: log, flushing: semaphore.NewWeighted(1)}
}

// Record queues an entry in memory, and never blocks.
func (l *Log) Record(e Entry) {
	e = e.storable()
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.inMemory) >= maxInMemory {
		l.logInstead(e)
		return
	}
	l.inMemory = append(l.inMemory, e)
}

// Commit returns once an entry is durable: in the store, or without a quorum in the archive.
// If it fails, the entry is still queued in memory.
func (l *Log) Commit(ctx context.Context, e Entry) error {
	e = e.storable()
	if l.store.Update(ctx, func(tx *kv.Tx) error { return Stage(tx, e) }) == nil {
		return nil
	}
	if err := l.insert(ctx, []Entry{e}); err != nil {
		l.Record(e)
		return err
	}
	return nil
}

func (l *Log) logInstead(e Entry) {
	l.log.Warn("audit entry not stored in the archive", "at", e.At, "actor", e.Actor, "address", e.Address,
		"request_id", e.RequestID, "action", e.Action, "target", e.Target, "status", e.Status, "detail", e.Detail)
}
