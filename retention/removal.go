package retention

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// PassRows is how many due keys the source lists at a time.
const PassRows = 1_000_000

// lanes is how many batches are under way at a time. One deletes, while the others read and record,
// which hides the round trips to a distant archive.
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
	// Listed, if set, is told how many rows are due before the first of them is tried.
	Listed func(rows int64)
	// Wanted, if set, reports whether another removal waits for this one. The pass then ends early, once it has had a fair turn.
	Wanted func() bool

	// fast is the family in fastOrder.
	fast    []*catalog.Table
	hasKept map[uint32]bool
	// origin is nil unless the deletes are tagged for the source's other subscribers.
	origin *pg.Origin
	// deleting lets one batch at a time hold locks on the source, and recording one at a time count keyless copies.
	deleting, recording sync.Mutex
	// paths is shared by batches on the fast path. One on the careful path runs alone, since it would take
	// a row that another batch has spoken for as missing from the mirror.
	paths sync.RWMutex

	mu      sync.Mutex
	outcome Outcome
	waiting waitingRows
}

// Outcome is what a pass did.
type Outcome struct {
	// Listed counts the due rows that it tried, Removed those that left, and Kept those left alone after a restore.
	Listed, Removed, Kept int64
	// Suspects lists, by table, the rows that the mirror lacked or held differently.
	Suspects map[uint32][]rowset.ID
	// Overrides counts the rows that left by override, and Unlinked the cleared pointers by key.
	Overrides, Unlinked map[string]int64
	// More says that due rows remain which the pass did not try.
	More bool
	// Notes say why rows stayed.
	Notes []string
}

// Pass tries up to limit due rows, oldest first.
func (r *Removal) Pass(ctx context.Context, limit int64) (Outcome, error) {
	r.outcome = Outcome{Suspects: map[uint32][]rowset.ID{}, Overrides: map[string]int64{}, Unlinked: map[string]int64{}}
	r.fast, r.hasKept, r.waiting = fastOrder(r.Family), map[uint32]bool{}, waitingRows{}
	for oid, t := range r.Tables {
		var err error
		if r.hasKept[oid], err = archive.HasKept(ctx, r.Archive.Pool, t); err != nil {
			return r.outcome, fmt.Errorf("look for restored rows of %s: %w", t.Name, err)
		}
	}
	err := r.Source.Pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error { return r.removeListed(ctx, conn, limit) })
	if pg.Rejected(err) && r.changed(ctx) {
		// A statement that names a column or a table fails once a migration has taken that name away.
		err = ErrChanged
	}
	return r.outcome, err
}

// changed reports whether the tables are known to be no longer as planned.
func (p Plan) changed(ctx context.Context) bool {
	var fingerprint string
	return p.Source.Pool.QueryRow(ctx, p.Family.FingerprintSQL(p.Source.Name)).Scan(&fingerprint) == nil && fingerprint != p.Fingerprint
}

// blocking lists the keys from outside the family.
func (r *Removal) blocking() []catalog.Reference {
	if !seesOutsideKeys {
		return nil
	}
	return r.Family.Outside
}

func (r *Removal) removeListed(ctx context.Context, conn *pgxpool.Conn, limit int64) error {
	turn := &turn{began: time.Now()}
	defer closeCursors(ctx, conn.Conn())
	listed, err := r.list(ctx, conn.Conn(), limit)
	if err != nil || listed == 0 {
		return err
	}
	r.outcome.More = listed == limit && r.Cutoff.keepLast == nil
	if err := r.announce(ctx, listed); err != nil {
		return err
	}
	if r.origin, err = pg.OpenOrigin(ctx, conn.Conn(), r.Source.Name, fmt.Sprint(r.Family.Root().OID)); err != nil {
		return err
	}
	defer r.origin.Close(ctx, conn.Conn())

	listing := r.newListing(conn.Conn().PgConn())
	err = r.runLanes(ctx, func(rows int) ([]candidate, error) {
		if r.turnIsOver(turn) {
			return nil, nil
		}
		candidates, err := listing.next(ctx, rows)
		r.count(func(o *Outcome) { o.Listed += int64(len(candidates)) })
		return candidates, err
	})
	if err != nil {
		return err
	}
	again := r.waiting.inOrder()
	return r.runLanes(ctx, func(rows int) (next []candidate, _ error) {
		rows = min(rows, len(again))
		next, again = again[:rows], again[rows:]
		return next, nil
	})
}

// announce tells Listed how many rows are due, given how many the cursor has.
func (r *Removal) announce(ctx context.Context, listed int64) (err error) {
	if r.Listed == nil {
		return nil
	}
	due := listed
	if r.Cutoff.keepLast != nil {
		due, err = r.Remaining(ctx)
	} else if r.outcome.More {
		due, err = r.Estimate(ctx)
		due = max(due, listed)
	}
	if err != nil {
		return err
	}
	r.Listed(due)
	return nil
}

// turn is how long a pass has run.
type turn struct {
	began time.Time
	// fruitless is how long it took until the first row left. The next pass will spend that time again.
	fruitless time.Duration
}

// turnIsOver reports whether the pass should end for the sake of another removal. It first runs for long enough to be worth its start.
func (r *Removal) turnIsOver(t *turn) (over bool) {
	r.count(func(o *Outcome) {
		if o.Removed == 0 {
			t.fruitless = time.Since(t.began)
			return
		}
		if over = r.Wanted != nil && time.Since(t.began) > max(time.Second/2, 5*t.fruitless) && r.Wanted(); over {
			o.More = true
		}
	})
	return over
}

// runLanes removes batches until next has no more. They overlap only on the fast path; elsewhere their order matters.
func (r *Removal) runLanes(ctx context.Context, next func(rows int) ([]candidate, error)) error {
	group, ctx := errgroup.WithContext(ctx)
	if group.SetLimit(lanes); r.fast == nil {
		group.SetLimit(1)
	}
	start := func() (more bool, err error) {
		candidates, err := next(r.Pace.BatchRows())
		if err != nil || len(candidates) == 0 {
			return false, err
		}
		if err := r.Pace.Admit(ctx, len(candidates)); err != nil {
			return false, err
		}
		group.Go(func() error { return r.removeBatch(ctx, candidates) })
		return ctx.Err() == nil, context.Cause(ctx)
	}
	for {
		more, err := start()
		if more {
			continue
		}
		if laneErr := group.Wait(); laneErr != nil {
			return laneErr
		}
		return err
	}
}

func (r *Removal) removeBatch(ctx context.Context, candidates []candidate) error {
	if r.fast != nil {
		r.paths.RLock()
		done, err := r.transact(ctx, candidates, (*batch).removeFast)
		if r.paths.RUnlock(); done || err != nil {
			return err
		}
	}
	r.paths.Lock()
	defer r.paths.Unlock()
	return r.removeHalves(ctx, candidates)
}

// removeHalves halves a batch that gives up, down to the row at fault, which stays: too many rows
// would leave with it, it waits for a lock, or a trigger refuses it.
func (r *Removal) removeHalves(ctx context.Context, candidates []candidate) error {
	done, err := r.transact(ctx, candidates, (*batch).removeCarefully)
	if done || err != nil || len(candidates) == 1 {
		return err
	}
	if err := r.removeHalves(ctx, candidates[:len(candidates)/2]); err != nil {
		return err
	}
	return r.removeHalves(ctx, candidates[len(candidates)/2:])
}

func (r *Removal) count(change func(*Outcome)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.outcome)
}

func (r *Removal) note(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	r.count(func(o *Outcome) {
		if !slices.Contains(o.Notes, text) {
			o.Notes = append(o.Notes, text)
		}
	})
}
