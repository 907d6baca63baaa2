package retention

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// PassRows is how many due keys the source lists at a time.
const PassRows = 1_000_000

// lanes is how many batches are under way at a time. One deletes; the others read and record.
const lanes = 4

// Removal is one pass of verified removal over the rows that are due.
type Removal struct {
	Plan
	Cutoff Cutoff
	Pace   *Pacer
	Log    *slog.Logger
	// Gate is asked just before each batch takes its locks. Its error ends the pass.
	Gate func(context.Context) error
	// Removed is told of each member's rows as their batch commits.
	Removed func(t *catalog.Table, rows int64)

	// deleting lets one batch at a time hold locks on the source.
	deleting sync.Mutex
	hasKept  map[uint32]bool

	mu      sync.Mutex
	outcome Outcome
}

// Outcome is what a pass did.
type Outcome struct {
	// Listed counts the due rows that it tried, Removed those that left, and Kept those left alone after a restore.
	Listed, Removed, Kept int64
	// Suspects lists, by table, the rows that the mirror lacked or held differently.
	Suspects map[uint32][]rowset.ID
}

// Pass tries up to limit due rows, oldest first.
func (r *Removal) Pass(ctx context.Context, limit int64) (Outcome, error) {
	r.outcome, r.hasKept = Outcome{Suspects: map[uint32][]rowset.ID{}}, map[uint32]bool{}
	for oid, t := range r.Tables {
		var err error
		if r.hasKept[oid], err = archive.HasKept(ctx, r.Archive.Pool, t); err != nil {
			return r.outcome, err
		}
	}
	err := r.Source.Pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		// A held cursor lists the keys in one scan, and then keeps neither a snapshot nor a lock.
		if err := rowset.Scan(ctx, conn.Conn().PgConn(), "DECLARE due NO SCROLL CURSOR WITH HOLD FOR "+r.candidatesSQL(limit, r.Family.Outside), nil, nil); err != nil {
			return fmt.Errorf("list the due rows of %s: %w", r.Family.Root().Name, err)
		}
		defer func() {
			if _, err := conn.Exec(ctx, "CLOSE due"); err != nil {
				pg.Close(conn.Conn())
			}
		}()
		return r.runLanes(ctx, conn.Conn().PgConn())
	})
	if pg.Rejected(err) {
		// A statement that names a column or a table fails once a migration has taken that name away.
		var fingerprint string
		if r.Source.Pool.QueryRow(ctx, r.Family.FingerprintSQL(r.Source.Name)).Scan(&fingerprint) == nil && fingerprint != r.Fingerprint {
			err = ErrChanged
		}
	}
	return r.outcome, err
}

// candidatesSQL lists the handles of due rows, less those that some foreign keys hold back.
func (r *Removal) candidatesSQL(limit int64, holding []catalog.Reference) string {
	root := r.Family.Root()
	conditions := []string{r.Cutoff.Due(r.Family)}
	for _, ref := range holding {
		if ref.Parent == root.OID {
			conditions = append(conditions, "NOT "+referenced(ref, self(root)))
		}
	}
	order := self(root) + pg.Ident(r.Cutoff.Column.Name)
	if len(r.Family.Within) > 0 {
		order += " DESC" // A row is usually younger than the one that it references, and must leave first.
	}
	return fmt.Sprintf("SELECT %s FROM (SELECT %s FROM %s WHERE %s ORDER BY %s LIMIT %d) AS due",
		rowset.Texts("", handle(root)), pg.Names(self(root), handle(root)), root.From(), strings.Join(conditions, " AND "), order, limit)
}

// referenced is the condition that some row points at a parent row by a key.
func referenced(ref catalog.Reference, parent string) string {
	return fmt.Sprintf("EXISTS (SELECT FROM %s AS _stow_c WHERE %s)", ref.From(), ref.On(parent, "_stow_c."))
}

// plain reports whether rows can go by a single DELETE: they have a key, and nothing points at them.
func (r *Removal) plain() bool {
	return len(r.Family.References()) == 0 && !r.Family.Root().Shape.Keyless()
}

func (r *Removal) runLanes(ctx context.Context, cursor *pgconn.PgConn) error {
	group, ctx := errgroup.WithContext(ctx)
	// Batches that could claim the same row go one after another.
	keyless := slices.ContainsFunc(r.Family.Members, func(t *catalog.Table) bool { return t.Shape.Keyless() })
	if group.SetLimit(lanes); keyless || len(r.Family.Follow)+len(r.Family.Within) > 0 {
		group.SetLimit(1)
	}
	for {
		var handles []rowset.ID
		err := rowset.Scan(ctx, cursor, fmt.Sprintf("FETCH %d FROM due", r.Pace.BatchRows()), nil, func(values [][]byte) {
			handles = append(handles, rowset.NewID(values))
		})
		if err == nil && len(handles) > 0 {
			err = r.Pace.Admit(ctx, len(handles))
		}
		if err != nil || len(handles) == 0 {
			if laneErr := group.Wait(); laneErr != nil {
				return laneErr
			}
			return err
		}
		r.count(func(o *Outcome) { o.Listed += int64(len(handles)) })
		group.Go(func() error { return r.removeBatch(ctx, handles) })
	}
}

func (r *Removal) removeBatch(ctx context.Context, handles []rowset.ID) error {
	if r.plain() {
		done, err := r.transact(ctx, func(b *batch) error { return b.removePlain(ctx, handles) })
		if done || err != nil {
			return err
		}
	}
	done, err := r.transact(ctx, func(b *batch) error { return b.removeFamilies(ctx, handles) })
	if done || err != nil {
		return err
	}
	// Too many rows hang on these, or one waits for a lock: halve the batch, down to the row at fault, which stays.
	if half := len(handles) / 2; half > 0 {
		if err := r.removeBatch(ctx, handles[:half]); err != nil {
			return err
		}
		return r.removeBatch(ctx, handles[half:])
	}
	return nil
}

func (r *Removal) count(change func(*Outcome)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.outcome)
}

// Remaining counts the rows that are due and still on the source.
func (r *Removal) Remaining(ctx context.Context) (rows int64, err error) {
	err = r.Source.Pool.QueryRow(ctx, "SELECT count(*) FROM "+r.Family.Root().From()+" WHERE "+r.Cutoff.Due(r.Family)).Scan(&rows)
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
		return 0, err
	}
	return int64(plans[0].Plan.Rows), nil
}
