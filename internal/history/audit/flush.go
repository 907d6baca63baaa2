package audit

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/retry"
)

const (
	batchSize    = 2000
	flushEvery   = 250 * time.Millisecond
	flushTimeout = 5 * time.Second
	retryEvery   = 2 * time.Second
	// storeTimeout keeps a store with no quorum from using up the time of a flush.
	storeTimeout = 2 * time.Second
)

// Run flushes until ctx ends, and once more then.
func (l *Log) Run(ctx context.Context) {
	lasting := context.WithoutCancel(ctx)
	for ctx.Err() == nil {
		changed, pause := l.store.Changed(), flushEvery
		err := l.Flush(lasting)
		if err != nil {
			l.log.Warn("audit entries are waiting for the archive", "error", err)
			l.park(lasting)
			pause = retryEvery
		}
		for retry.Sleep(ctx, pause) == nil && err == nil && l.idle(changed) {
			pause = flushEvery
		}
	}
	if l.idle(nil) || l.Flush(lasting) == nil {
		return
	}
	l.park(lasting)
	for _, e := range l.peekMemory(maxInMemory) {
		l.logInstead(e)
	}
}

// idle reports whether the last flush left nothing, and nothing has come since.
func (l *Log) idle(storeChanged <-chan struct{}) bool {
	select {
	case <-storeChanged:
		return false
	default:
		return l.waiting.Load() == 0 && len(l.peekMemory(1)) == 0
	}
}

// Flush moves to the archive all that any node has committed, and all that this node has recorded, before the call.
func (l *Log) Flush(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, flushTimeout)
	defer cancel()
	if err := l.flushing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer l.flushing.Release(1)
	for more := true; more; {
		var err error
		if more, err = l.flushBatch(ctx); err != nil {
			return fmt.Errorf("store audit entries: %w", err)
		}
	}
	return nil
}

func (l *Log) flushBatch(ctx context.Context) (more bool, err error) {
	recorded := l.peekMemory(batchSize)
	committed, err := l.committed(ctx)
	if err != nil || len(recorded)+len(committed) == 0 {
		return false, err
	}
	batch := slices.Concat(recorded, committed)
	slices.SortStableFunc(batch, func(a, b Entry) int { return a.At.Compare(b.At) })
	if err := l.insert(ctx, batch); err != nil {
		return false, err
	}
	l.dropMemory(len(recorded))
	cleared := len(committed) > 0 && l.clearOutbox(ctx, committed)
	return len(recorded) == batchSize || cleared && len(committed) == batchSize, nil
}

// committed reads a batch from the outbox. It is empty while the store does not answer.
func (l *Log) committed(ctx context.Context) ([]Entry, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	state, err := l.store.Recent(ctx)
	if err != nil {
		l.log.Debug("the audit entries in the store cannot be read yet", "error", err)
		return nil, nil
	}
	l.waiting.Store(int64(outbox.Count(state)))
	return readOutbox(state)
}

// clearOutbox may fail, since an entry that is sent again is stored once.
func (l *Log) clearOutbox(ctx context.Context, stored []Entry) bool {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	err := l.store.Update(ctx, func(tx *kv.Tx) error {
		for _, e := range stored {
			outbox.Delete(tx, e.Key)
		}
		return nil
	})
	return err == nil
}

// park moves entries from memory to the outbox while the archive is down, so that they outlast a restart.
func (l *Log) park(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if l.flushing.Acquire(ctx, 1) != nil {
		return
	}
	defer l.flushing.Release(1)
	batch := l.peekMemory(min(batchSize, max(0, maxParked-int(l.waiting.Load()))))
	if len(batch) == 0 {
		return
	}
	err := l.store.Update(ctx, func(tx *kv.Tx) error {
		for _, e := range batch {
			if err := Stage(tx, e); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		l.log.Debug("audit entries stay in memory", "error", err)
		return
	}
	l.dropMemory(len(batch))
}

func (l *Log) peekMemory(limit int) []Entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.inMemory[:min(limit, len(l.inMemory))])
}

func (l *Log) dropMemory(n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inMemory = slices.Delete(l.inMemory, 0, n)
}

const insertEntries = `
	INSERT INTO pgstow.audit (entry_key, at, actor, address, request_id, action, target, outcome, status, detail)
	SELECT key, at, actor, address, request_id, action, target, outcome, status, detail
	FROM ROWS FROM (unnest($1::text[]), jsonb_to_recordset($2::jsonb)
		AS (at timestamptz, actor text, address text, request_id text, action text, target text, outcome text, status int, detail jsonb))
		WITH ORDINALITY AS e (key, at, actor, address, request_id, action, target, outcome, status, detail, position)
	ORDER BY position
	ON CONFLICT (entry_key) WHERE entry_key IS NOT NULL DO NOTHING`

func (l *Log) insert(ctx context.Context, batch []Entry) error {
	db, err := l.archives.Home(ctx)
	if err != nil {
		return err
	}
	keys := make([]string, len(batch))
	for i, e := range batch {
		keys[i] = e.Key
	}
	return pgx.BeginFunc(ctx, db.Write, func(tx pgx.Tx) error {
		// Nodes take turns, so that ids appear in order and a reader who follows them misses none.
		if _, err := tx.Exec(ctx, `SET LOCAL idle_in_transaction_session_timeout = '5s'; SELECT pg_advisory_xact_lock(1885827955, 2)`); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, insertEntries, keys, batch)
		return err
	})
}
