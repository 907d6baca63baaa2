package reclaim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/pg"
)

// mover updates a table's rows without changing them, some pages in each transaction.
type mover struct {
	*run
	rewrite
	// conn is the mover's own, because a backend keeps inserting into the last page that it used.
	conn *pgx.Conn
	// rowsPerPage is how many updates a page has lately taken, by which the next batch is sized.
	rowsPerPage float64
}

var (
	// errFull rolls back a batch whose rows found no room nearer the start of the table.
	errFull = errors.New("the start of the table is full")
	// errAltered ends a pass over a table whose definition has changed under it.
	errAltered = errors.New("the table was altered meanwhile; run reclaim again")
)

func (r *run) withMover(ctx context.Context, w rewrite, work func(*mover, context.Context) error) error {
	conn, err := connect(ctx, r.Pool)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	m := &mover{run: r, rewrite: w, conn: conn, rowsPerPage: 300}
	settings := `SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET lock_timeout = '400ms'`
	if len(r.Triggers) > 0 {
		settings += `; SET session_replication_role = replica`
	}
	if _, err := conn.Exec(ctx, settings); err != nil {
		return err
	}
	return work(m, ctx)
}

func (m *mover) pages(p int64) int64 { return p / m.space.pageSize }

// batchPages is how many pages the next transaction takes, out of at most limit.
func (m *mover) batchPages(limit int64) int64 {
	return max(min(int64(float64(m.Pace.BatchRows())/m.rowsPerPage), limit, 4096), 1)
}

// emptyEnd moves rows from the end of the table toward its start, until that has no room left.
func (m *mover) emptyEnd(ctx context.Context) error {
	goal := m.pages(m.space.Heap.Needs)
	for end := m.pages(m.space.Heap.Bytes); end > 1; {
		// The last batch is rolled back, so batches shrink toward the estimated goal.
		start := max(end-m.batchPages(max((end-goal)/4, goal/200)), 1)
		err := m.batch(ctx, start, end, func(ctx context.Context, tx pgx.Tx) (int64, int, error) { return m.emptyPages(ctx, tx, start, end) })
		if errors.Is(err, errFull) {
			return nil
		}
		if err != nil {
			return err
		}
		end = start
	}
	return nil
}

// emptyPages updates the rows of some pages until all have left them. An update keeps a row on its
// page while that has room, and the versions which this transaction leaves behind use that room up.
func (m *mover) emptyPages(ctx context.Context, tx pgx.Tx, start, end int64) (moved int64, updates int, err error) {
	places, err := m.update(ctx, tx, pageRange(start, end))
	for moved = int64(len(places)); len(places) > 0; {
		updates += len(places)
		var staying []pgtype.TID
		for _, place := range places {
			if page := int64(place.BlockNumber); page >= end {
				return 0, updates, errFull
			} else if page >= start {
				staying = append(staying, place)
			}
		}
		if len(staying) == 0 {
			break
		}
		places, err = m.update(ctx, tx, "t.ctid = ANY($1)", staying)
	}
	return moved, updates, err
}

// rewriteAll updates once each row that needs it. The versions that it writes are newer than its start, which tells them apart.
func (m *mover) rewriteAll(ctx context.Context) error {
	var began string
	if err := m.conn.QueryRow(ctx, `SELECT xid(pg_current_xact_id())::text`).Scan(&began); err != nil {
		return err
	}
	for end := m.pages(m.space.Heap.Bytes); end > 0; {
		// One page can point at a great deal of TOAST, so batches are bounded in bytes too.
		const batchBytes = 4 << 20
		start := max(end-m.batchPages(batchBytes*m.pages(m.space.Heap.Needs)/max(m.space.Toast.Needs, 1)), 0)
		err := m.batch(ctx, start, end, func(ctx context.Context, tx pgx.Tx) (int64, int, error) {
			places, err := m.update(ctx, tx, pageRange(start, end)+" AND age(t.xmin) NOT BETWEEN 0 AND age($1::text::xid)", began)
			return int64(len(places)), len(places), err
		})
		if err != nil {
			return err
		}
		end = start
	}
	return nil
}

func pageRange(start, end int64) string {
	return fmt.Sprintf("t.ctid >= '(%d,0)' AND t.ctid < '(%d,0)'", start, end)
}

// update writes new versions of the rows that meet a condition and that nobody has locked, and returns their places.
func (m *mover) update(ctx context.Context, tx pgx.Tx, where string, args ...any) ([]pgtype.TID, error) {
	content := "ROW(" + strings.Join(m.compare, ", ") + ")::text"
	rows, _ := tx.Query(ctx, fmt.Sprintf(`
		WITH before AS (SELECT t.ctid AS at, %[1]s AS content FROM ONLY %[2]s AS t WHERE %[3]s AND %[4]s FOR NO KEY UPDATE SKIP LOCKED)
		UPDATE ONLY %[2]s AS t SET %[5]s FROM before WHERE t.ctid = before.at RETURNING t.ctid, %[1]s = before.content`,
		content, m.Name, where, m.where, m.set), args...)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (place pgtype.TID, err error) {
		var same bool
		if err := row.Scan(&place, &same); err != nil || same {
			return place, err
		}
		return place, fmt.Errorf("writing a row anew would change one of its values, as a generated column that depends on a setting can; "+
			"that was rolled back: %s", strings.TrimPrefix(rewriteInstead, "or "))
	})
}

// batch runs work in one transaction, which gives way to the application and is then tried again.
func (m *mover) batch(ctx context.Context, start, end int64, work func(context.Context, pgx.Tx) (moved int64, updates int, err error)) error {
	if err := m.Pace.Admit(ctx, m.Pace.BatchRows()); err != nil {
		return err
	}
	var (
		moved   int64
		updates int
		xid     uint64
		locked  time.Duration
	)
	transact := func(ctx context.Context) error {
		defer func(began time.Time) { locked = time.Since(began) }(time.Now())
		return pgx.BeginFunc(context.WithoutCancel(ctx), m.conn, func(tx pgx.Tx) (err error) {
			if xid, err = m.begin(ctx, tx); err != nil {
				return err
			}
			moved, updates, err = work(ctx, tx)
			return err
		})
	}
	err := pg.RetryLocks(ctx, patience, func() error {
		return m.Around(ctx, func() error { return pg.Yield(ctx, m.Pool, m.conn.PgConn().PID(), transact) })
	})
	if err != nil {
		return err
	}
	// After empty pages the batches grow only by steps, since the next ones may be full.
	m.rowsPerPage = max(float64(updates)/float64(end-start), m.rowsPerPage/2, 1)
	if m.Moved(moved); updates > 0 {
		m.Pace.Rest(ctx, xid, updates, locked)
	}
	return nil
}

// begin locks out changes to the table's definition, and makes sure that no trigger would fire.
func (m *mover) begin(ctx context.Context, tx pgx.Tx) (xid uint64, err error) {
	if _, err := tx.Exec(ctx, "LOCK ONLY "+m.Name+" IN ROW EXCLUSIVE MODE; "+m.Opening); err != nil {
		return 0, err
	}
	now, err := describe(ctx, tx, m.OID)
	if err != nil {
		return 0, err
	}
	firing := now.Triggers
	if len(m.Triggers) > 0 {
		firing = now.ReplicaTriggers
	}
	if len(firing) > 0 || now.Name != m.Name || !slices.Equal(now.Columns, m.Columns) {
		return 0, errAltered
	}
	err = tx.QueryRow(ctx, `SELECT pg_current_xact_id()::text::bigint`).Scan(&xid)
	return xid, err
}
