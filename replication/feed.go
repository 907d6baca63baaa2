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

// Feed carries batches from the stream to the one who applies them. It holds one batch that is
// being filled, so memory is bounded whatever the size of a transaction.
type Feed struct {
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

// NewFeed starts a feed after a position that the archive has committed.
func NewFeed(from uint64) *Feed {
	f := &Feed{sealed: make(chan *change.Batch), wake: make(chan struct{}, 1)}
	f.confirmed.Store(from)
	return f
}

// Confirm says that the archive has committed everything before lsn. Only then is the slot told.
func (f *Feed) Confirm(lsn uint64) { f.confirmed.Store(lsn) }

// SetHead tells the stream where the source's WAL ends, so that it knows when it is far behind.
func (f *Feed) SetHead(lsn uint64) { f.head.Store(lsn) }

// FarBehind reports whether a backlog of WAL is known to follow a position.
func (f *Feed) FarBehind(lsn uint64) bool { return f.head.Load() > lsn+farBehind }

// Next waits for the next batch.
func (f *Feed) Next(ctx context.Context) (*change.Batch, error) {
	defer func() { f.lastTaken = time.Now() }()
	for {
		batch, wait := f.poll()
		if batch != nil {
			return batch, nil
		}
		select {
		case batch = <-f.sealed:
			f.mu.Lock()
			f.awaited = false
			f.mu.Unlock()
			return batch, nil
		case <-f.wake:
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// Waiting takes a batch that the stream has filled and is waiting to hand over, or is nil.
func (f *Feed) Waiting() *change.Batch {
	select {
	case batch := <-f.sealed:
		return batch
	default:
		return nil
	}
}

// poll takes the open batch if it is ripe, or says how long to wait.
func (f *Feed) poll() (*change.Batch, time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	ripe := idleAdvance
	if f.urgent {
		ripe = 0
	} else if len(f.open.Changes) > 0 {
		ripe = linger
	}
	switch wait := ripe - time.Since(f.lastTaken); {
	case wait > 0:
		return nil, wait
	case f.open.End == 0:
		return nil, idleAdvance
	case f.inTransaction:
		f.awaited = true
		return nil, idleAdvance
	}
	return f.take(), 0
}

func (f *Feed) take() *change.Batch {
	batch := f.open
	batch.Partial = f.inTransaction
	f.open, f.bytes = change.Batch{Changes: make([]change.Change, 0, len(batch.Changes))}, 0
	f.split, f.urgent, f.awaited = batch.Partial, false, false
	return &batch
}

func (f *Feed) keep(t change.Tuple) change.Tuple {
	if t == nil {
		return nil
	}
	if len(t) > cap(f.arena)-len(f.arena) {
		f.arena = make([]byte, 0, max(len(t), arenaBytes))
	}
	start := len(f.arena)
	f.arena = append(f.arena, t...)
	return f.arena[start:len(f.arena):len(f.arena)]
}

// filler is the stream's end of a feed.
type filler struct {
	*Feed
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
	news := urgent || f.open.End == 0 || f.inTransaction && f.firstOfBatch()
	f.open.End, f.inTransaction = end, false
	if !at.IsZero() {
		f.open.Time = at
	}
	f.urgent = f.urgent || urgent
	if news {
		select {
		case f.wake <- struct{}{}:
		default:
		}
	}
	return f.unlock(f.split || f.awaited || f.bytes >= batchBytes)
}

// firstOfBatch reports whether the transaction now ending brought the open batch its first changes.
func (f *Feed) firstOfBatch() bool {
	n := len(f.open.Changes)
	return n > 0 && f.open.Changes[0].LSN == f.open.Changes[n-1].LSN
}

// unlock releases the feed, and hands the open batch over if seal is set.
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
