package retention

import (
	"context"
	"encoding/binary"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// candidate is a row of the policy's table that was due when it was listed.
type candidate struct {
	handle rowset.ID
	// place is its ctid then, for a table whose rows are found fastest that way.
	place rowset.ID
	// override is its overrideNumber.
	override int32
	// group is set under keep_last.
	group *group
}

// group is one group of keep_last.
type group struct {
	number uint64
	kept   []rowset.ID
}

func handlesIn(candidates []candidate) []rowset.ID {
	handles := make([]rowset.ID, len(candidates))
	for i, c := range candidates {
		handles[i] = c.handle
	}
	return handles
}

// listedColumns are the columns by which a candidate is found again: its handle, and perhaps its place.
func listedColumns(t *catalog.Table) []model.Column {
	if foundByPlace(t) {
		return append(handle(t), placeColumn)
	}
	return handle(t)
}

// candidateColumns selects what a candidate needs under names that a subquery can pass on.
func (r *Removal) candidateColumns() string {
	root := r.Family.Root()
	list := []string{overrideNumber(r.Family.Policy) + " AS _stow_override"}
	for i, c := range listedColumns(root) {
		list = append(list, fmt.Sprintf("%s%s AS _stow_%d", self(root), pg.Ident(c.Name), i))
	}
	return strings.Join(list, ", ")
}

// candidateValues prints candidateColumns for listing.next.
func (r *Removal) candidateValues() string {
	list := []string{"_stow_override"}
	for i := range listedColumns(r.Family.Root()) {
		list = append(list, fmt.Sprintf("concat(_stow_%d)", i))
	}
	return strings.Join(list, ", ")
}

// candidatesSQL lists up to limit due rows, less those that some keys hold back. Under keep_last it lists them all.
func (r *Removal) candidatesSQL(limit int64, blocking []catalog.Reference) string {
	if r.Cutoff.keepLast != nil {
		return r.rankedCandidatesSQL()
	}
	root := r.Family.Root()
	conditions := []string{r.Cutoff.Due(r.Family)}
	for _, ref := range blocking {
		if ref.Parent == root.OID {
			conditions = append(conditions, "NOT "+referenced(ref, self(root)))
		}
	}
	order := ""
	if r.Cutoff.dated() {
		order = "ORDER BY " + r.Cutoff.Age(self(root))
	}
	if order != "" && len(r.Family.Within) > 0 {
		order += " DESC" // A row is usually younger than the one that it references, and must leave first.
	}
	return fmt.Sprintf("SELECT %s FROM (SELECT %s FROM %s WHERE %s %s LIMIT %d) AS due",
		r.candidateValues(), r.candidateColumns(), root.From(), strings.Join(conditions, " AND "), order, limit)
}

// referenced is the condition that some row points at a parent row by a key.
func referenced(ref catalog.Reference, parent string) string {
	return fmt.Sprintf("EXISTS (SELECT FROM %s AS _stow_c WHERE %s)", ref.From(), ref.On(parent, "_stow_c."))
}

// listing reads the cursor named due.
type listing struct {
	conn *pgconn.PgConn
	root *catalog.Table
	// ranked is set under keep_last, and group is then the one that is being read.
	ranked bool
	group  *group
}

func (r *Removal) newListing(conn *pgconn.PgConn) *listing {
	return &listing{conn: conn, root: r.Family.Root(), ranked: r.Cutoff.keepLast != nil}
}

// next reads up to so many candidates, and none at the end.
func (l *listing) next(ctx context.Context, rows int) (candidates []candidate, err error) {
	width, byPlace := len(handle(l.root)), foundByPlace(l.root)
	for more := true; more && len(candidates) < rows; {
		more = false
		err := rowset.Scan(ctx, l.conn, fmt.Sprintf("FETCH %d FROM due", rows-len(candidates)), nil, func(values [][]byte) {
			more = l.ranked // Kept rows take the place of candidates.
			c := candidate{override: int32(binary.BigEndian.Uint32(values[0])), handle: rowset.NewID(values[1 : 1+width])}
			if byPlace {
				c.place = rowset.ID(values[1+width])
			}
			if !l.ranked || l.joinGroup(&c, values[len(values)-2:]) {
				candidates = append(candidates, c)
			}
		})
		if err != nil {
			return nil, fmt.Errorf("read the due rows of %s: %w", l.root.Name, err)
		}
	}
	return candidates, nil
}

// joinGroup reads a row's group and whether it leaves, and reports the latter.
func (l *listing) joinGroup(c *candidate, values [][]byte) (leaves bool) {
	if number := binary.BigEndian.Uint64(values[0]); l.group == nil || l.group.number != number {
		l.group = &group{number: number}
	}
	if c.group, leaves = l.group, values[1][0] == 1; !leaves {
		l.group.kept = append(l.group.kept, c.handle)
	}
	return leaves
}

// list opens the cursor on a connection, and counts its rows. A held cursor scans once, and then keeps neither
// a snapshot nor a lock. The scan is read-only, so that the policy's SQL cannot change anything.
func (r *Removal) list(ctx context.Context, conn *pgx.Conn, limit int64) (rows int64, err error) {
	err = pg.Yield(ctx, r.Source.Pool, conn.PgConn().PID(), func(ctx context.Context) error {
		return pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{AccessMode: pgx.ReadOnly}, func(pgx.Tx) error {
			return rowset.Scan(ctx, conn.PgConn(), "DECLARE due SCROLL CURSOR WITH HOLD FOR "+r.candidatesSQL(limit, r.blocking()), nil, nil)
		})
	})
	if err != nil {
		return 0, fmt.Errorf("list the due rows of %s: %w", r.Family.Root().Name, err)
	}
	moved, err := conn.PgConn().Exec(ctx, "MOVE FORWARD ALL IN due; MOVE ABSOLUTE 0 IN due").ReadAll()
	if err != nil {
		return 0, fmt.Errorf("count the due rows of %s: %w", r.Family.Root().Name, err)
	}
	return moved[0].CommandTag.RowsAffected(), nil
}

// closeCursors leaves a connection fit for the pool.
func closeCursors(ctx context.Context, conn *pgx.Conn) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	if _, err := conn.Exec(ctx, "CLOSE ALL"); err != nil {
		pg.Close(conn)
	}
}

// read runs work against one read-only snapshot of the source, and gives way to a session that waits behind it.
func (p Plan) read(ctx context.Context, work func(context.Context, pgx.Tx) error) error {
	return p.Source.Pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		return pg.Yield(ctx, p.Source.Pool, conn.Conn().PgConn().PID(), func(ctx context.Context) error {
			return catalog.Snapshot(ctx, conn, func(tx pgx.Tx) error { return work(ctx, tx) })
		})
	})
}

// countDue counts the due rows by their overrideNumber.
func (r *Removal) countDue(ctx context.Context, tx pgx.Tx) (counts map[int32]int64, total int64, err error) {
	due := fmt.Sprintf("SELECT %s AS _stow_override FROM %s WHERE %s", overrideNumber(r.Family.Policy), r.Family.Root().From(), r.Cutoff.Due(r.Family))
	if r.Cutoff.keepLast != nil {
		due = "SELECT _stow_override FROM (" + r.rankedSQL() + ") AS r WHERE _stow_leaves"
	}
	counts = map[int32]int64{}
	err = rowset.Scan(ctx, tx.Conn().PgConn(), "SELECT _stow_override, count(*) FROM ("+due+") AS due GROUP BY 1", nil, func(values [][]byte) {
		rows := int64(binary.BigEndian.Uint64(values[1]))
		counts[int32(binary.BigEndian.Uint32(values[0]))], total = rows, total+rows
	})
	if err != nil {
		return nil, 0, fmt.Errorf("count the due rows of %s: %w", r.Family.Root().Name, err)
	}
	return counts, total, nil
}

// Remaining counts the rows that are due and still on the source.
func (r *Removal) Remaining(ctx context.Context) (rows int64, err error) {
	err = r.read(ctx, func(ctx context.Context, tx pgx.Tx) (err error) {
		_, rows, err = r.countDue(ctx, tx)
		return err
	})
	return rows, err
}

// Estimate is the planner's guess at the number of due rows.
func (r *Removal) Estimate(ctx context.Context) (int64, error) {
	var plans []struct {
		Plan struct {
			Rows float64 `json:"Plan Rows"`
		}
	}
	err := r.Source.Pool.QueryRow(ctx, "EXPLAIN (FORMAT json) SELECT FROM "+r.Family.Root().From()+" WHERE "+r.Cutoff.Due(r.Family)).Scan(&plans)
	if err != nil {
		return 0, fmt.Errorf("estimate the due rows of %s: %w", r.Family.Root().Name, err)
	}
	return int64(plans[0].Plan.Rows), nil
}
