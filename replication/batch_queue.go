package replication

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgstow/pgstow/internal/pg/change"
)

const (
	// batchBytes is the size at which a batch closes at its next commit. At twice that it closes anyway.
	batchBytes = 8 << 20
	// changeOverhead is what a change costs beyond its tuples, here and while it is applied.
	changeOverhead = 160
	// linger gathers the changes of a steady trickle into fewer archive commits.
	linger = 40 * time.Millisecond
	// idleAdvance is how often the checkpoint moves while the mirrored tables are idle.
	idleAdvance = 2 * time.Second
	arenaBytes  = 256 << 10
)

// BatchQueue carries batches from the stream to the goroutine that applies them. It holds one batch that is
// being filled, so memory is bounded whatever the size of a transaction.
type BatchQueue struct {
	confirmed, head atomic.Uint64
	sealed          chan *change.Batch
	wake            chan struct{}
	// lastTaken belongs to the caller of Next.
	lastTaken time.Time

	mu                     sync.Mutex
	open                   change.Batch
	bytes                  int
	arena                  []byte
	inTransaction          bool
	split, urgent, awaited bool
}

// NewBatchQueue starts a queue after a position that the archive has committed.
func NewBatchQueue(from uint64) *BatchQueue {
	q := &BatchQueue{sealed: make(chan *change.Batch), wake: make(chan struct{}, 1)}
	q.confirmed.Store(from)
	return q
}

// Confirm says that the archive has committed everything before lsn. Only then is the slot told.
func (q *BatchQueue) Confirm(lsn uint64) { q.confirmed.Store(lsn) }

// SetHead tells the stream where the source's WAL ends, so that it knows when it is far behind.
func (q *BatchQueue) SetHead(lsn uint64) { q.head.Store(lsn) }

// FarBehind reports whether a backlog of WAL is known to follow a position.
func (q *BatchQueue) FarBehind(lsn uint64) bool { return q.head.Load() > lsn+farBehind }

// Next waits for the next batch.
func (q *BatchQueue) Next(ctx context.Context) (*change.Batch, error) {
	defer func() { q.lastTaken = time.Now() }()
	for {
		batch, wait := q.poll()
		if batch != nil {
			return batch, nil
		}
		select {
		case batch = <-q.sealed:
			q.mu.Lock()
			q.awaited = false
			q.mu.Unlock()
			return batch, nil
		case <-q.wake:
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// Waiting takes a batch that the stream has filled and is waiting to hand over, or is nil.
func (q *BatchQueue) Waiting() *change.Batch {
	select {
	case batch := <-q.sealed:
		return batch
	default:
		return nil
	}
}

// poll takes the open batch if it is due, or says how long to wait.
func (q *BatchQueue) poll() (*change.Batch, time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	due := idleAdvance
	if q.urgent {
		due = 0
	} else if len(q.open.Changes) > 0 {
		due = linger
	}
	switch wait := due - time.Since(q.lastTaken); {
	case wait > 0:
		return nil, wait
	case q.open.End == 0:
		return nil, idleAdvance
	case q.inTransaction:
		q.awaited = true
		return nil, idleAdvance
	}
	return q.take(), 0
}

func (q *BatchQueue) take() *change.Batch {
	batch := q.open
	batch.Partial = q.inTransaction
	q.open, q.bytes = change.Batch{Changes: make([]change.Change, 0, len(batch.Changes))}, 0
	q.split, q.urgent, q.awaited = batch.Partial, false, false
	return &batch
}

func (q *BatchQueue) keep(t change.Tuple) change.Tuple {
	if t == nil {
		return nil
	}
	if len(t) > cap(q.arena)-len(q.arena) {
		q.arena = make([]byte, 0, max(len(t), arenaBytes))
	}
	start := len(q.arena)
	q.arena = append(q.arena, t...)
	return q.arena[start:len(q.arena):len(q.arena)]
}

// filler is the stream's end of a queue.
type filler struct {
	*BatchQueue
	done <-chan struct{}
	// stalled is called every second while the archive is too slow to take a batch.
	stalled func() error
}

func (f *filler) add(c change.Change) error {
	f.mu.Lock()
	c.Old, c.New = f.keep(c.Old), f.keep(c.New)
	f.open.Changes = append(f.open.Changes, c)
	f.bytes += len(c.Old) + len(c.New) + changeOverhead
	f.inTransaction = true
	return f.unlock(f.bytes >= 2*batchBytes)
}

func (f *filler) commit(end uint64, at time.Time, urgent bool) error {
	f.mu.Lock()
	wake := urgent || f.open.End == 0 || f.inTransaction && f.firstOfBatch()
	f.open.End, f.inTransaction = end, false
	if !at.IsZero() {
		f.open.Time = at
	}
	f.urgent = f.urgent || urgent
	if wake {
		select {
		case f.wake <- struct{}{}:
		default:
		}
	}
	return f.unlock(f.split || f.awaited || f.bytes >= batchBytes)
}

// firstOfBatch reports whether the transaction now ending brought the open batch its first changes.
func (q *BatchQueue) firstOfBatch() bool {
	n := len(q.open.Changes)
	return n > 0 && q.open.Changes[0].LSN == q.open.Changes[n-1].LSN
}

// unlock releases the queue, and hands the open batch over if seal is set.
func (f *filler) unlock(seal bool) error {
	if !seal {
		f.mu.Unlock()
		return nil
	}
	batch := f.take()
	f.mu.Unlock()
	for {
		select {
		case f.sealed <- batch:
			return nil
		case <-f.done:
			return context.Canceled
		case <-time.After(time.Second):
			if err := f.stalled(); err != nil {
				return err
			}
		}
	}
}
