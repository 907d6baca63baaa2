package mirror

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
	"github.com/pgstow/pgstow/replication"
)

// errRestartStream restarts the stream from the checkpoint.
var errRestartStream = errors.New("the stream starts again")

func (m *Mirror) stream(ctx context.Context) error {
	for {
		switch err := m.streamOnce(ctx); {
		case errors.Is(err, replication.ErrNeedsText):
			m.text.Store(true)
		case errors.Is(err, replication.ErrNeedsConversion):
			m.Log.Warn("a change holds text that has no UTF-8 form; its table is not mirrored until the value is corrected", "error", err)
		case !errors.Is(err, errRestartStream):
			return err
		}
	}
}

func (m *Mirror) streamOnce(session context.Context) error {
	queue := replication.NewBatchQueue(m.Position().LSN)
	m.queue.Store(queue)
	group, ctx := errgroup.WithContext(session)
	group.Go(func() error { return m.Source.Stream(ctx, queue, !m.text.Load(), m.Log) })
	group.Go(func() error {
		for {
			batch, err := queue.Next(ctx)
			if err != nil {
				return err
			}
			if len(batch.Changes) == 0 && batch.End <= m.Position().LSN {
				continue
			}
			// Only the session's end interrupts a commit, so a restart knows where the checkpoint is.
			if err := m.applying.do(ctx, func() error { return m.apply(session, batch, followers(ctx, queue)) }); err != nil {
				return err
			}
			queue.Confirm(m.Position().LSN)
		}
	})
	var asked chan struct{}
	group.Go(func() error {
		select {
		case asked = <-m.restart:
			return errRestartStream
		case <-ctx.Done():
			return nil
		}
	})
	err := group.Wait()
	if asked != nil {
		close(asked)
	}
	return err
}

func (m *Mirror) restartStream(ctx context.Context) error {
	ended := make(chan struct{})
	select {
	case m.restart <- ended:
		<-ended
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// transaction is one of the stream's transactions on the archive.
type transaction struct {
	*archive.Applier
	// applied counts the changes that went straight to each table.
	applied map[*table]int
	xids    []uint32
	changed uint64
}

// sharing is how long the batches of a backlog go on joining one transaction, which spares each a commit's round trips.
const sharing = time.Second

// follower gives the batch that joins the one before in its transaction, or nil if it is time to commit.
// Unless it knows at once that none will, it calls send first.
type follower func(last *change.Batch, send func() error) (*change.Batch, error)

func followers(ctx context.Context, queue *replication.BatchQueue) follower {
	until := time.Now().Add(sharing)
	return func(last *change.Batch, send func() error) (*change.Batch, error) {
		if !last.Partial && time.Now().After(until) {
			return nil, nil
		}
		batch := queue.Waiting()
		if batch == nil && !last.Partial && !queue.FarBehind(last.End) {
			return nil, nil
		}
		if err := send(); err != nil || batch != nil {
			return batch, err
		}
		if last.Partial {
			return queue.Next(ctx)
		}
		patience, cancel := context.WithDeadline(ctx, until)
		defer cancel()
		batch, _ = queue.Next(patience) // Without one, what has come so far is committed.
		return batch, nil
	}
}

// apply commits a batch and its followers with the checkpoint. Each is collapsed while the archive works on the one before.
func (m *Mirror) apply(ctx context.Context, first *change.Batch, next follower) error {
	applier, err := m.Archive.Begin(ctx)
	if err != nil {
		return err
	}
	defer applier.Close()
	tx := &transaction{Applier: applier, applied: map[*table]int{}}
	last, err := m.commitBatches(ctx, tx, first, next)
	if oneTablesFault(err) && len(tx.applied) > 0 || pg.Contended(err) {
		// One table must not stop the rest. Each goes through its own backlog, where only the culprit fails.
		m.Log.Warn("the archive rejected a batch of changes, or one of its tables is locked; taking its tables one by one", "sqlstate", pg.Code(err))
		for t := range tx.applied {
			t.buffering.Store(true)
		}
		m.Nudge()
		return errRestartStream
	} else if err != nil {
		return err
	}
	for t, n := range tx.applied {
		m.Mirrored(t.record().Name.String(), n)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unseen, m.applied = append(m.unseen, tx.xids...), last.End
	close(m.moved)
	m.moved = make(chan struct{})
	return nil
}

// oneTablesFault reports whether a server's error may be due to one table, such as a damaged index or a function
// that fails. A lost connection, a full disk, a shutdown, a read-only server and a lost lease concern them all.
func oneTablesFault(err error) bool {
	code := pg.Code(err)
	return code != "" && !slices.Contains([]string{"08", "25", "28", "3D", "53", "57", "58", "ST"}, code[:2])
}

// commitBatches applies a batch and its followers, commits, and returns the last of them.
func (m *Mirror) commitBatches(ctx context.Context, tx *transaction, batch *change.Batch, next follower) (*change.Batch, error) {
	for {
		if err := m.applyBatch(ctx, tx, batch); err != nil {
			return nil, err
		}
		following, err := next(batch, func() error { return tx.Send(ctx) })
		if err != nil {
			return nil, err
		}
		if following == nil {
			return batch, tx.Commit(ctx, m.Position().LSN, batch, tx.changed)
		}
		batch = following
	}
}

func (m *Mirror) applyBatch(ctx context.Context, tx *transaction, batch *change.Batch) error {
	for t, changes := range m.route(tx, batch.Changes) {
		for _, run := range change.Runs(changes) {
			if err := m.applyRun(ctx, tx, t, run); err != nil {
				return err
			}
		}
	}
	return nil
}

// route sorts changes by table. Those of a table that pgstow does not mirror are dropped.
func (m *Mirror) route(tx *transaction, changes []change.Change) map[*table][]change.Change {
	m.mu.Lock()
	defer m.mu.Unlock()
	byTable := map[*table][]change.Change{}
	for len(changes) > 0 {
		n := 1
		for n < len(changes) && changes[n].Relation == changes[0].Relation {
			n++
		}
		if t := m.routes[changes[0].Relation.OID]; t != nil {
			if byTable[t] == nil {
				byTable[t] = changes[:n:n]
			} else {
				byTable[t] = append(byTable[t], changes[:n]...)
			}
			for _, c := range changes[:n] {
				if c.LSN != tx.changed {
					tx.xids, tx.changed = append(tx.xids, c.XID), c.LSN
				}
			}
		}
		changes = changes[n:]
	}
	return byTable
}

func (m *Mirror) applyRun(ctx context.Context, tx *transaction, t *table, run []change.Change) error {
	if t.buffering.Load() {
		return tx.Defer(t.record(), run)
	}
	tx.applied[t] += len(run)
	exact, err := m.applyLive(ctx, tx, t, run)
	switch {
	case errors.Is(err, archive.ErrShape) || errors.Is(err, replication.ErrTableLocked):
		tx.applied[t] -= len(run)
		err = tx.Defer(t.record(), run)
	case err == nil && !exact:
		tx.MarkForReconcile(t.record(), inexactReason)
	default:
		return err
	}
	t.buffering.Store(true)
	m.Nudge()
	return err
}

func (m *Mirror) applyLive(ctx context.Context, tx *transaction, t *table, run []change.Change) (exact bool, err error) {
	if at, _ := schemadiff.UnknownLabel(t.record().Shape, run); at >= 0 {
		return false, archive.ErrShape
	}
	target, err := m.target(ctx, t, t.record(), run)
	if err != nil {
		return false, err
	}
	return tx.Apply(ctx, target, run)
}

const inexactReason = "the stream could not carry all that a change did"

// target says how changes are applied to a table now.
func (m *Mirror) target(ctx context.Context, t *table, record archive.Table, changes []change.Change) (archive.Target, error) {
	target := archive.Target{Table: record, Replaying: record.CopiedTo != nil, Forget: m.mayForget(ctx, t, changes)}
	if !slices.ContainsFunc(record.Shape.Columns, func(c model.Column) bool { return c.Computed && !c.Retired }) {
		return target, nil
	}
	if t.generator == nil {
		generator, err := m.Source.Generator(ctx, record.Shape)
		if err != nil {
			return target, err
		}
		t.generator = generator
	}
	target.Generator = t.generator
	return target, nil
}

// mayForget reports whether the application's deletes among some changes are to leave the archive too.
func (m *Mirror) mayForget(ctx context.Context, t *table, changes []change.Change) bool {
	w := t.want.Load()
	theirDelete := func(c change.Change) bool { return c.Op == change.Delete && !c.Ours }
	if w == nil || !w.forgets(m.Spec()) || !slices.ContainsFunc(changes, theirDelete) {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	spec, err := m.Confirm(ctx)
	if err != nil {
		m.Log.Warn("keeping deleted rows, since a legal hold cannot be ruled out", "table", w.table.Name.String(), "error", err)
	}
	return err == nil && w.forgets(spec) && m.forgetNow(ctx, w, spec, changes)
}
