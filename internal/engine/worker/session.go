package worker

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/engine/executions"
	"github.com/pgstow/pgstow/internal/engine/mirror"
	"github.com/pgstow/pgstow/replication"
)

// archiveConnections covers the stream, four syncs of two lanes each, a removal's lanes and the rest.
const archiveConnections = 18

// session is a worker's lease on a source, from one connection to the next failure.
type session struct {
	*Worker
	source *replication.Source
	pool   *pgxpool.Pool
	writer *archive.Writer
	mirror *mirror.Mirror
	// zone is the source's own time zone.
	zone string

	savingPosition  sync.Mutex
	positionSavedAt time.Time
}

// connect opens both databases and takes the lease on the source. It must be closed.
func (w *Worker) connect(ctx context.Context, owner archive.Owner) (s *session, err error) {
	s = &session{Worker: w}
	source := w.options.Spec.Source
	var (
		opening   sync.WaitGroup
		sourceErr error
	)
	opening.Go(func() {
		if s.source, sourceErr = replication.Open(ctx, source); sourceErr == nil {
			s.zone, sourceErr = s.source.Zone(ctx)
		}
	})
	s.pool, err = archive.Open(ctx, source.Archive, archiveConnections)
	opening.Wait()
	if err = cmp.Or(err, sourceErr); err != nil {
		s.close()
		return nil, err
	}
	if s.writer, err = archive.TakeLease(ctx, s.pool, source.Name, owner); err != nil {
		s.close()
		return nil, err
	}
	if err := executions.Interrupt(ctx, s.pool, source.Name); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *session) close() {
	if s.writer != nil {
		s.writer.Close()
	}
	if s.source != nil {
		s.source.Close()
	}
	if s.pool != nil {
		s.pool.Close()
	}
}

// errDone ends the mirror once the work beside it is done.
var errDone = errors.New("done")

// mirrorWhile runs the mirror beside work, until either ends.
func (s *session) mirrorWhile(ctx context.Context, work func(context.Context, *session) error) (err error) {
	o := s.options
	s.mirror, err = mirror.Start(ctx, mirror.Config{
		Source: s.source, Archive: s.writer, Spec: func() model.Spec { return *s.spec.Load() }, Confirm: o.Control.Confirm,
		ArchivePosition: o.Control.ArchivePosition(), Log: o.Log, Alerts: o.Alerts, Progress: o.Progress, Mirrored: o.Mirrored,
	})
	if err != nil {
		return s.recordStreamError(ctx, err)
	}
	s.current.Store(s)
	defer s.current.Store(nil)
	s.resolve(model.AlertMirrorDown, "")
	group, groupCtx := errgroup.WithContext(ctx)
	group.Go(func() error { return s.recordStreamError(groupCtx, s.mirror.Run(groupCtx)) })
	group.Go(func() error {
		if err := work(groupCtx, s); err != nil {
			return err
		}
		s.saveArchivePosition(groupCtx, 0)
		return errDone
	})
	if err := group.Wait(); !errors.Is(err, errDone) {
		return err
	}
	return nil
}

// recordStreamError lets status say why the mirror stopped, unless it was asked to. It returns err.
func (s *session) recordStreamError(ctx context.Context, err error) error {
	if ctx.Err() == nil && !errors.Is(err, mirror.ErrStartOver) {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = s.writer.RecordStreamError(ctx, err.Error()) // The archive may be what failed.
	}
	return err
}

func (w *Worker) serve(ctx context.Context, work func(context.Context, *session) error) error {
	s, err := w.connect(ctx, archive.Owner{ClusterID: w.options.ClusterID, Epoch: w.options.Epoch})
	if err != nil {
		return err
	}
	defer s.close()
	return s.mirrorWhile(ctx, work)
}

// saveArchivePosition notes in the store how far the archive has come, unless that was done within maxAge.
// It is how an archive restored from an older backup is told from a slot that someone advanced.
func (s *session) saveArchivePosition(ctx context.Context, maxAge time.Duration) {
	s.savingPosition.Lock()
	defer s.savingPosition.Unlock()
	position := s.mirror.Position()
	if time.Since(s.positionSavedAt) < maxAge || position == s.options.Control.ArchivePosition() {
		return
	}
	s.positionSavedAt = time.Now()
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	if err := s.options.Control.SetArchivePosition(ctx, position); err != nil {
		s.options.Log.Debug("cannot note the archive's position in the store", "error", err)
	}
}

// keepHouse does a running daemon's periodic chores.
func (s *session) keepHouse(ctx context.Context) error {
	for round := 0; ; round++ {
		s.saveArchivePosition(ctx, 0)
		if round%120 == 0 {
			if err := executions.Prune(ctx, s.pool, s.name()); err != nil {
				return err
			}
		}
		if err := retry.Sleep(ctx, 30*time.Second); err != nil {
			return err
		}
	}
}
