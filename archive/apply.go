package archive

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
)

// Generator computes the generated columns that the stream leaves out.
type Generator interface {
	// Inputs lists the columns that it reads.
	Inputs() []int
	Fill(ctx context.Context, rows []change.Row) error
}

// Target is a table, and how changes are applied to it.
type Target struct {
	Table Table
	// Forget drops the rows that the application deletes.
	Forget bool
	// Replaying says that the live table may already hold later versions of the rows, as after a first copy.
	Replaying bool
	// Generator is nil for a table with no computed columns.
	Generator Generator
}

// Applier applies changes set-wise inside one transaction.
type Applier struct {
	pipeline
	source string
	pooled *pgxpool.Conn
	// fromBacklog is set for one that applies a single run, inside a transaction of its caller's.
	fromBacklog bool
}

// byKey keeps the planner to one index probe for each changed row, whatever the statistics say.
const byKey = `SELECT set_config('enable_seqscan', 'off', true), set_config('enable_mergejoin', 'off', true),
	set_config('enable_hashjoin', 'off', true), set_config('random_page_cost', '1', true), set_config('work_mem', '32MB', true)`

// impatient keeps a lock on one table from stopping the stream. That table's changes then go to its backlog.
const impatient = `SET LOCAL lock_timeout = '3s'`

// anyPlan undoes byKey.
const anyPlan = `SELECT set_config('enable_seqscan', 'on', true), set_config('enable_mergejoin', 'on', true), set_config('enable_hashjoin', 'on', true)`

// Begin starts a transaction for the stream. It must be closed.
func (w *Writer) Begin(ctx context.Context) (*Applier, error) {
	conn, err := w.Pool.Acquire(ctx)
	if err != nil {
		return nil, fmt.Errorf("reach the archive: %w", err)
	}
	return &Applier{pipeline: pipeline{conn: conn.Conn().PgConn(), opening: []string{"BEGIN", w.fenceSQL(), byKey, impatient}}, source: w.Source, pooled: conn}, nil
}

// Send has the archive work on what is queued while the caller prepares more. A later call returns any failure.
func (a *Applier) Send(ctx context.Context) error { return a.send(ctx) }

// Commit moves the checkpoint from one position to the end of a batch, together with the rows.
func (a *Applier) Commit(ctx context.Context, from uint64, batch *change.Batch, changed uint64) error {
	a.queue(`SELECT pgstow.advance($1, $2, $3, $4, nullif($5, '0001-01-01T00:00:00Z')::timestamptz)`, []byte(a.source),
		int8Bytes(from), int8Bytes(batch.End), int8Bytes(changed), []byte(batch.Time.UTC().Format(time.RFC3339Nano)))
	crashpoint.Hit("apply.before_commit")
	a.queue("COMMIT")
	if err := a.flush(ctx); err != nil {
		return fmt.Errorf("commit changes to the archive: %w", err)
	}
	crashpoint.Hit("apply.after_commit")
	return nil
}

// Close frees the connection. The pool discards one whose transaction is unfinished.
func (a *Applier) Close() {
	_ = a.wait() // Whatever is still running will not be committed.
	a.pooled.Release()
}

// MarkForReconcile records that a table needs a reconcile.
func (a *Applier) MarkForReconcile(t Table, reason string) {
	a.queue(fmt.Sprintf(`UPDATE pgstow.mirrors SET state = 'reconciling', reason = $1 WHERE id = %d AND state IN ('mirroring', 'copying')`, t.ID), []byte(reason))
}

// ErrShape means that changes were made to a table of another shape than the archive's.
var ErrShape = errors.New("the table has changed shape")

// event is a change with its tuples read, in the order of the table's active columns.
type event struct {
	op       change.Op
	old, new change.Row
	// fate is that of the row which a delete takes.
	fate fate
}

// collapser folds a run of events into a few statements.
type collapser interface {
	add(ctx context.Context, e event) error
	queue()
}

// run is the application of changes that share one relation.
type run struct {
	*pipeline
	Target
	active []model.Column
	places []int
	binary bool
	// xml lists the places of the xml columns.
	xml []int
	// inexact is set when the result may differ from the source, so that a reconcile must follow.
	inexact bool
}

// Apply queues changes that share one relation. It reports whether the result is sure to be exact.
func (a *Applier) Apply(ctx context.Context, target Target, changes []change.Change) (exact bool, err error) {
	places, ok := changes[0].Relation.Places(target.Table.Shape)
	if !ok {
		return false, ErrShape
	}
	r := &run{pipeline: &a.pipeline, Target: target, active: target.Table.Shape.Active(), places: places, binary: changes[0].Relation.Binary}
	r.xml = xmlColumns(r.active)
	if err := r.apply(ctx, changes, a.fromBacklog); err != nil {
		return false, fmt.Errorf("apply changes to %s: %w", target.Table.Name, err)
	}
	r.closeOurs(changes)
	return !r.inexact, nil
}

// apply tries the two fast paths before the general one.
func (r *run) apply(ctx context.Context, changes []change.Change, fromBacklog bool) error {
	if copied, err := r.copyInserts(ctx, changes, fromBacklog); copied || err != nil {
		return err
	}
	if r.queueRemovals(changes) {
		return nil
	}
	// On a busy source the application's changes come between pgstow's removals, which keep their fast path all the same.
	for len(changes) > 0 {
		before, removal, after := change.CutRemoval(changes, removalWorthwhile)
		if len(before) > 0 {
			if err := r.collapse(ctx, before); err != nil {
				return err
			}
		}
		if len(removal) > 0 && !r.queueRemovals(removal) {
			if err := r.collapse(ctx, removal); err != nil {
				return err
			}
		}
		changes = after
	}
	return nil
}

func (r *run) collapse(ctx context.Context, changes []change.Change) error {
	events := r.read(changes)
	if err := r.generate(ctx, events); err != nil {
		return err
	}
	var c collapser = newKeyless(r)
	if !r.Table.Shape.Keyless() {
		c = newKeyed(r, len(events))
	} else if schemadiff.Partitioned(r.Table.Shape) {
		forgetMoves(events)
	}
	for _, e := range events {
		switch {
		case e.op == change.Unreadable:
			r.inexact = true
		case e.op != change.Truncate:
			if err := c.add(ctx, e); err != nil {
				return err
			}
		case r.Replaying:
			r.inexact = true // The live table may hold rows from after it.
		default:
			c.queue()
			r.queue(r.Table.openPartitionSQL())
			r.queue(r.Table.retireSQL("true", fate{deleted, e.fate.lsn}) + "SELECT")
		}
	}
	c.queue()
	return nil
}

func (r *run) readTuple(t change.Tuple, row change.Row) {
	t.Read(row, r.places)
	for _, i := range r.xml {
		row[i] = rowset.ProtectXML(row[i], r.active[i].OID)
	}
}

// xmlColumns lists the places of the columns whose streamed text must go through rowset.ProtectXML.
func xmlColumns(active []model.Column) (places []int) {
	for i, c := range active {
		if rowset.IsXML(c.OID) && !c.Computed {
			places = append(places, i)
		}
	}
	return places
}

func (r *run) read(changes []change.Change) []event {
	var spare change.Row
	read := func(t change.Tuple) (row change.Row) {
		if t == nil {
			return nil
		}
		width := len(r.active)
		if len(spare) < width {
			spare = make(change.Row, width*min(len(changes), 256))
		}
		row, spare = spare[:width:width], spare[width:]
		r.readTuple(t, row)
		return row
	}
	events := make([]event, len(changes))
	for i, c := range changes {
		e := event{c.Op, read(c.Old), read(c.New), fate{deleted, c.LSN}}
		if c.Ours {
			e.fate.state = archived
		} else if r.Forget {
			e.fate.state = nil
		}
		if e.old != nil {
			e.new.Fill(e.old)
		}
		events[i] = e
	}
	return events
}

// generate fills the computed columns of every row whose inputs are at hand.
func (r *run) generate(ctx context.Context, events []event) error {
	if r.Generator == nil {
		return nil
	}
	var rows []change.Row
	for _, e := range events {
		if e.new != nil && !r.lacksInputs(e.new) {
			rows = append(rows, e.new)
		}
		if e.old != nil && r.Table.Shape.Keyless() {
			rows = append(rows, e.old)
		}
	}
	return r.fill(ctx, rows)
}

func (r *run) lacksInputs(row change.Row) bool {
	return r.Generator != nil && slices.ContainsFunc(r.Generator.Inputs(), func(i int) bool { return change.Unchanged(row[i]) })
}

func (r *run) fill(ctx context.Context, rows []change.Row) error {
	if r.binary {
		r.inexact = true // The column became generated while the stream was in binary form.
		return nil
	}
	if err := r.Generator.Fill(ctx, rows); !pg.Rejected(err) {
		return err
	}
	r.inexact = true // The expression has changed since.
	return nil
}

// closeOurs ends the bookkeeping of pgstow's own transactions, now that the stream has delivered them.
func (r *run) closeOurs(changes []change.Change) {
	ours := func(xids []int64) string {
		return fmt.Sprintf("table_id = %d AND xid %% 4294967296 IN (%s)", r.Table.ID, pg.Join(xids, func(x int64) string { return fmt.Sprint(x) }))
	}
	if removals := change.Ours(changes, change.Delete); len(removals) > 0 {
		r.queue("DELETE FROM pgstow.batches WHERE " + ours(removals))
	}
	if restores := change.Ours(changes, change.Insert); len(restores) > 0 {
		r.queue(anyPlan)
		// In the order of their ids, the rows are updated page by page.
		r.queue(fmt.Sprintf(`
			WITH delivered AS (DELETE FROM pgstow.restoring WHERE %s RETURNING row_id)
			UPDATE %s SET _stow_hidden = true FROM (SELECT row_id FROM delivered ORDER BY 1) AS in_order
			WHERE EXISTS (SELECT FROM delivered) AND _stow_id = in_order.row_id`, ours(restores), r.Table.Cold()))
		r.queue(byKey)
	}
}
