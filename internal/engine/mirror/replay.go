package mirror

import (
	"context"
	"errors"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
	"github.com/pgstow/pgstow/replication"
)

// runsPerCommit bounds the work that a crash during a replay throws away.
const runsPerCommit = 50

// replay applies a buffering table's backlog inside one transaction.
type replay struct {
	*Mirror
	tx     *archive.Tx
	table  *table
	record *archive.Table
	// latest is the catalog's shape, when the replay may migrate the table on its way there.
	latest *model.Shape
	// discard drops changes unapplied, because the live table was copied after them.
	discard bool
	// startOver is set when the replay stopped, or called for a reconcile, so that the sync must start over once this commits.
	startOver bool
}

// drain replays the backlog up to a segment. Without latest, a change of shape or the need for a reconcile ends it with errTableChanged.
func (m *Mirror) drain(ctx context.Context, t *table, until int64, latest *model.Shape) error {
	for after := int64(0); after < until; {
		r := &replay{Mirror: m, table: t, latest: latest}
		err := m.update(ctx, t, func(tx *archive.Tx, record *archive.Table) (err error) {
			r.tx, r.record = tx, record
			for n := 0; n < runsPerCommit && after < until && !r.startOver; n++ {
				if after, err = r.next(ctx, after, until, func(uint32) bool { return true }); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		} else if r.startOver {
			return errTableChanged
		}
	}
	return nil
}

// upTo replays the transactions that a snapshot sees, and leaves the others in the backlog.
func (r *replay) upTo(ctx context.Context, snapshot replication.Snapshot) error {
	if err := r.Barrier(ctx); err != nil {
		return err
	}
	until, err := archive.BacklogEnd(ctx, r.tx, *r.record)
	if err != nil {
		return err
	}
	for after := int64(0); after < until && !r.startOver; {
		if after, err = r.next(ctx, after, until, snapshot.Sees); err != nil {
			return err
		}
	}
	return nil
}

// next replays, of the run of segments that follows after, the transactions that include accepts.
func (r *replay) next(ctx context.Context, after, until int64, include func(xid uint32) bool) (int64, error) {
	segment, err := r.tx.NextRun(ctx, *r.record, after, until)
	if err != nil || segment.Seq == 0 {
		return until, err
	}
	// A segment holds one run. A transaction left out cannot share a row with a later one that is
	// included, since it held that row's lock until it became visible.
	var now, later []change.Change
	for _, c := range segment.Changes {
		if include(c.XID) {
			now = append(now, c)
		} else {
			later = append(later, c)
		}
	}
	if len(now) == 0 {
		return segment.Seq, nil
	}
	if !r.discard {
		if done, err := r.run(ctx, now); err != nil || !done {
			return until, err
		}
	}
	segment.Changes = later
	return segment.Seq, r.tx.KeepSegment(ctx, *r.record, segment)
}

// run applies changes, and reports false if they must stay in the backlog.
func (r *replay) run(ctx context.Context, changes []change.Change) (done bool, err error) {
	if _, fits := changes[0].Relation.Places(r.record.Shape); !fits {
		if r.latest == nil {
			r.startOver = true
			return false, nil
		}
		if err := r.follow(ctx, changes[0].Relation); err != nil {
			return false, err
		}
	}
	for {
		at, label := schemadiff.UnknownLabel(r.record.Shape, changes)
		if at < 0 {
			return true, r.applyRun(ctx, changes)
		}
		if r.latest == nil {
			r.startOver = true
			return false, nil
		}
		// The changes before this one were made under the old label.
		if err := r.applyRun(ctx, changes[:at]); err != nil {
			return false, err
		}
		if err := r.migrate(ctx, r.tx, r.table, r.record, schemadiff.WithLabel(r.record.Shape, *r.latest, label)); err != nil {
			return false, err
		}
		changes = changes[at:]
	}
}

func (r *replay) applyRun(ctx context.Context, changes []change.Change) error {
	if len(changes) == 0 {
		return nil
	}
	target, err := r.target(ctx, r.table, *r.record, changes)
	if err != nil {
		return err
	}
	switch exact, err := r.tx.Apply(ctx, target, changes); {
	case errors.Is(err, archive.ErrShape) || errors.Is(err, archive.ErrRejected):
		// A reconcile makes up for them. If they include a removal, its batch is recovered before anything else is replayed.
		r.Log.Warn("skipping changes that cannot be applied", "table", r.record.Name.String(), "changes", len(changes), "because", err)
		markForReconcile(r.record, "some of its changes could not be applied")
		r.startOver = r.startOver || r.latest == nil || len(change.Ours(changes, change.Delete)) > 0
	case err != nil:
		return err
	case !exact:
		markForReconcile(r.record, inexactReason)
		r.startOver = r.startOver || r.latest == nil
	}
	r.Mirrored(r.record.Name.String(), len(changes))
	return nil
}

// follow migrates the table to the shape that it had when the stream described it.
func (r *replay) follow(ctx context.Context, relation *change.Relation) error {
	shape, ok := schemadiff.Infer(r.record.Shape, *r.latest, relation)
	if !ok {
		return nil
	}
	var unknown []*model.Column
	for i := range shape.Columns {
		if shape.Columns[i].Type == "" {
			unknown = append(unknown, &shape.Columns[i])
		}
	}
	if err := catalog.ResolveTypes(ctx, r.Source.Pool, unknown); err != nil {
		return err
	}
	for _, c := range unknown {
		c.SourceType = c.SourceBase
	}
	return r.migrate(ctx, r.tx, r.table, r.record, shape)
}

// drainAll replays the backlog that there is now, for as long as the table keeps its shape.
func (m *Mirror) drainAll(ctx context.Context, t *table) error {
	until, err := archive.BacklogEnd(ctx, m.Archive.Pool, t.record())
	if err != nil {
		return err
	}
	return m.drain(ctx, t, until, nil)
}

// stopBuffering lets the stream write to a table again, once its backlog is empty.
func (m *Mirror) stopBuffering(ctx context.Context, t *table) error {
	// Each round takes what arrived during the last, so that the stream waits only for a little.
	for range 2 {
		if err := m.drainAll(ctx, t); err != nil {
			return err
		}
	}
	return m.applying.do(ctx, func() error {
		err := m.drainAll(ctx, t)
		t.buffering.Store(err != nil)
		return err
	})
}
