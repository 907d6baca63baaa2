package mirror

import (
	"context"
	"io"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
	"github.com/pgstow/pgstow/replication"
)

const (
	// A chunk is about chunkPages of heap, so that no snapshot lasts and a crash costs little.
	chunkPages = 8192
	chunkRows  = 200_000
	// copyLanes is how many chunks of a table are under way at a time.
	copyLanes = 2
)

const openWriterReason = "a transaction was writing to it when it was published"

// firstCopy does the bulk of a new table's copy. Its chunks are read at different times; replaying the
// backlog over them gives the table as of the end. What cannot be copied that way is left to a reconcile.
func (m *Mirror) firstCopy(ctx context.Context, t *table, now *catalog.Table) error {
	if indexed, err := archive.Indexed(ctx, m.Archive.Pool, t.record()); err != nil || indexed {
		return err
	}
	if t.record().Shape.Membership == 0 {
		open, err := m.waitForWriters(ctx, t, now, time.Second)
		if err != nil {
			return err
		}
		err = m.update(ctx, t, func(_ *archive.Tx, r *archive.Table) error {
			if r.Shape.Membership = now.Shape.Membership; open {
				markForReconcile(r, openWriterReason)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	shape := t.record().Shape
	shape.Membership = now.Shape.Membership // A gap in the stream spoils no chunk that a reconcile would not repair.
	bulk := schemadiff.Same(shape, now.Shape)
	if bulk && shape.Keyless() {
		return m.copyKeyless(ctx, t, now)
	}
	if bulk {
		if err := m.copyChunks(ctx, t, now); err != nil {
			return err
		}
	}
	err := m.update(ctx, t, func(tx *archive.Tx, r *archive.Table) error {
		if !bulk {
			markForReconcile(r, "it changed during its first copy")
		}
		return tx.IndexLive(ctx, *r)
	})
	crashpoint.Hit("copy.indexed")
	return err
}

// waitForWriters waits for the transactions that are writing to a table, and reports whether patience ran out.
func (m *Mirror) waitForWriters(ctx context.Context, t *table, now *catalog.Table, patience time.Duration) (open bool, err error) {
	writers, err := m.Source.Writers(ctx, now)
	if err != nil || writers.Open() == 0 {
		return false, err
	}
	report := func(names string) {
		m.Log.Warn("waiting for transactions that have written to the table", "table", now.Name.String(), "for", names)
		m.recordObstacle(ctx, t, "it waits for "+names)
	}
	if err := explainWait(ctx, writers.Names, report, func() error { return writers.Wait(ctx, patience) }); err != nil || writers.Open() > 0 {
		return true, err
	}
	// A transaction that spans a table's publication can leave a walsender believing that the table is
	// unpublished (fixed in PostgreSQL's releases of August 2025). A new one, started after it, is not misled.
	if err := m.Barrier(ctx); err != nil {
		return false, err
	}
	return false, m.restartStream(ctx)
}

// copyKeyless copies a table without a key under one snapshot, since a change replayed over rows that already
// reflect it would count twice. The backlog's transactions that the snapshot sees are dropped for the same reason.
func (m *Mirror) copyKeyless(ctx context.Context, t *table, now *catalog.Table) error {
	task := m.Progress.Start("copy "+now.Name.String(), now.Rows)
	defer task.Done()
	var rows int64
	err := m.update(ctx, t, func(tx *archive.Tx, r *archive.Table) error {
		snapshot, err := m.readAtOnce(ctx, now, func(readCtx context.Context, source *pgconn.PgConn) error {
			return replication.CopyWithDigests(readCtx, source, now, r.Shape.Active(), func(data io.Reader) (err error) {
				rows, err = tx.LoadKeyless(ctx, *r, data)
				return err
			})
		})
		if err != nil {
			return err
		}
		if err := (&replay{Mirror: m, tx: tx, table: t, record: r, discard: true}).upTo(ctx, snapshot); err != nil {
			return err
		}
		r.CopiedTo = nil
		return tx.IndexLive(ctx, *r)
	})
	if err != nil {
		return err
	}
	crashpoint.Hit("copy.indexed")
	task.Add(rows)
	m.Mirrored(now.Name.String(), int(rows))
	return nil
}

func (m *Mirror) copyChunks(ctx context.Context, t *table, now *catalog.Table) error {
	task := m.Progress.Start("copy "+now.Name.String(), now.Rows)
	defer task.Done()
	rows := int64(chunkRows)
	if now.Pages > 0 && now.Rows > 0 {
		rows = min(max(now.Rows*chunkPages/now.Pages, 1000), chunkRows)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(copyLanes + 1)
	group.Go(func() error {
		turn := make(chan struct{})
		close(turn)
		for after := t.record().CopiedTo; after != nil; {
			chunk, err := m.Source.NextChunk(ctx, now, after, rows)
			if err != nil {
				return err
			}
			mine, next := turn, make(chan struct{})
			group.Go(func() error {
				if err := m.copyChunk(ctx, t, now, chunk, mine, task); err != nil {
					return err
				}
				close(next)
				return nil
			})
			after, turn = chunk.Last, next
		}
		return nil
	})
	return group.Wait()
}

// copyChunk loads one chunk, and commits it with its last key once the chunk before has been committed.
// The open-ended last chunk commits with the index instead, which marks the bulk as done.
func (m *Mirror) copyChunk(ctx context.Context, t *table, now *catalog.Table, chunk replication.Chunk, turn <-chan struct{}, task model.Task) error {
	var rows int64
	err := m.update(ctx, t, func(tx *archive.Tx, r *archive.Table) error {
		err := m.Source.ReadChunks(ctx, now, func(readCtx context.Context, source pgx.Tx) error {
			return replication.CopyRows(readCtx, source.Conn().PgConn(), now, r.Shape.Active(), chunk.Where(now.Shape.KeyColumns()), func(data io.Reader) (err error) {
				rows, err = tx.Load(ctx, *r, data)
				return err
			})
		})
		if err != nil {
			return err
		}
		select {
		case <-turn:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		crashpoint.Hit("copy.before_commit")
		if chunk.Last == nil {
			r.CopiedTo = t.record().CopiedTo
			return tx.IndexLive(ctx, *r)
		}
		r.CopiedTo = chunk.Last
		return nil
	})
	if err != nil {
		return err
	}
	crashpoint.Hit("copy.after_commit")
	task.Add(rows)
	m.Mirrored(now.Name.String(), int(rows))
	return nil
}
