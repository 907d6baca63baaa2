// Package mirror keeps the archive's live tables equal to a source, for as long as one session lasts.
//
// One stream serves every table. A table that must be copied, compared or migrated is buffering: the stream
// writes its changes to a backlog in the archive and goes on, while a job has the live table to itself. The job
// replays the backlog in step with what it reads from the source, and then lets the stream write to the table again.
// All that a job needs to resume is in the archive, so a session may end at any moment.
package mirror

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/replication"
)

// Config is what a mirror works with. No field may be nil.
type Config struct {
	Source  *replication.Source
	Archive *archive.Writer
	// Spec is the latest that this node has seen. Confirm proves it current, before anything is forgotten.
	Spec    func() model.Spec
	Confirm func(context.Context) (model.Spec, error)
	// ArchivePosition is how far the store says that the archive had come.
	ArchivePosition model.ArchivePosition
	Log             *slog.Logger
	Alerts          model.Alerts
	Progress        model.Progress
	Mirrored        func(table string, rows int)
}

// ErrStartOver ends a session whose slot or publication has changed under it. The next one makes them anew.
var ErrStartOver = errors.New("the publication was dropped or edited")

// syncJobs is how many tables may be copied or compared at a time.
const syncJobs = 4

// Mirror is one session of mirroring.
type Mirror struct {
	Config
	// start is the checkpoint that the session began from.
	start archive.Checkpoint
	// applying is held for the whole of each of the stream's transactions on the archive.
	applying limiter
	// binding is held while tables are matched to policies.
	binding limiter
	jobs    limiter
	// restart asks the stream to start again; the channel sent is closed once the old one has ended.
	restart chan chan struct{}
	nudge   chan struct{}
	queue   atomic.Pointer[replication.BatchQueue]
	// text is set once some table cannot be streamed in binary form.
	text atomic.Bool
	// refused maps the OID of each table whose storage the archive refused to make to that error.
	refused sync.Map

	mu     sync.Mutex
	tables []*table
	routes map[uint32]*table
	// applied is the checkpoint, and moved is closed when it changes.
	applied uint64
	moved   chan struct{}
	// unseen lists transactions that were applied but that no snapshot has been seen to include. The
	// stream has a commit before other sessions do, by as long as a synchronous standby takes.
	unseen []uint32
}

// Start checks that the slot continues from the archive's checkpoint, and makes a new slot if not.
func Start(ctx context.Context, config Config) (*Mirror, error) {
	m := &Mirror{
		Config: config, applying: newLimiter(1), binding: newLimiter(1), jobs: newLimiter(syncJobs),
		restart: make(chan chan struct{}), nudge: make(chan struct{}, 1), routes: map[uint32]*table{}, moved: make(chan struct{}),
	}
	if err := m.resume(ctx); err != nil {
		return nil, err
	}
	m.applied = m.start.LSN
	records, err := archive.Tables(ctx, m.Archive.Pool, m.Archive.Source)
	if err != nil {
		return nil, err
	}
	for _, record := range records {
		backlog, err := archive.BacklogEnd(ctx, m.Archive.Pool, record)
		if err != nil {
			return nil, err
		}
		if t := m.add(record); backlog != 0 {
			t.buffering.Store(true)
		}
	}
	return m, m.refresh(ctx)
}

// Run mirrors until ctx ends or the session fails.
func (m *Mirror) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return m.stream(ctx) })
	group.Go(func() error { return m.watchSlot(ctx) })
	group.Go(func() error { return m.watchTables(ctx) })
	return group.Wait()
}

// Nudge makes the mirror look at its policies and tables now.
func (m *Mirror) Nudge() {
	select {
	case m.nudge <- struct{}{}:
	default:
	}
}

// Position is the archive's checkpoint.
func (m *Mirror) Position() model.ArchivePosition {
	m.mu.Lock()
	defer m.mu.Unlock()
	return model.ArchivePosition{Generation: m.start.Generation, LSN: m.applied}
}

// Barrier waits until the archive has received everything that the source has committed so far.
func (m *Mirror) Barrier(ctx context.Context) error {
	lsn, err := m.Source.Barrier(ctx)
	if err != nil {
		return err
	}
	for {
		m.mu.Lock()
		applied, moved := m.applied, m.moved
		m.mu.Unlock()
		if applied >= lsn {
			return nil
		}
		select {
		case <-moved:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// limiter lets so many goroutines in at a time. Unlike a mutex's, its wait ends with a context.
type limiter struct{ places *semaphore.Weighted }

func newLimiter(places int64) limiter { return limiter{semaphore.NewWeighted(places)} }

func (l limiter) acquire(ctx context.Context) error {
	if l.places.Acquire(ctx, 1) != nil {
		return context.Cause(ctx)
	}
	return nil
}

func (l limiter) release() { l.places.Release(1) }

func (l limiter) do(ctx context.Context, work func() error) error {
	if err := l.acquire(ctx); err != nil {
		return err
	}
	defer l.release()
	return work()
}
