package retention

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/pg"
)

const (
	firstBatchRows = 1000
	minBatchRows   = 100
	maxBatchRows   = 25_000
	// A batch is sized to hold its locks for idleLockTime while the application is not at work, and never for less than leastLockTime.
	idleLockTime  = 100 * time.Millisecond
	leastLockTime = 5 * time.Millisecond
	// longestRest bounds the pause after a batch.
	longestRest = 2 * time.Second
	// busyCommits is the rate of others' writing transactions, a second, from which the application counts as at work.
	busyCommits = 10
	// lagInterval is how often standbys are looked at.
	lagInterval = 500 * time.Millisecond
)

// pace is what a policy's pace means while the application is at work.
type pace struct {
	lockTime time.Duration
	// most is the share of the time for which batches may hold locks, and least what harm can bring that down to.
	most, least float64
}

var paces = map[string]pace{
	// Every batch costs the source a few milliseconds whatever its size, so few larger ones disturb less than many small ones.
	model.PaceGentle:   {lockTime: 15 * time.Millisecond, most: 1.0 / 64, least: 1.0 / 128},
	model.PaceBalanced: {lockTime: 50 * time.Millisecond, most: 1, least: 1.0 / 8},
	model.PaceFull:     {lockTime: idleLockTime, most: 1, least: 1},
}

// What can limit a removal, beside the kinds of harm.
const (
	limitedByRate    = "max_rows_per_second"
	limitedByStandby = "a lagging standby"
	limitedByPace    = "pace: gentle"
)

// Pacer sizes a removal's batches by how long they hold locks, and rests between them. It takes what is free, and backs
// off on evidence of harm to the application. It also waits for the policy's rate and for lagging standbys.
type Pacer struct {
	source pg.Querier
	policy model.Policy
	pace   pace
	log    *slog.Logger
	// Waiting is called at each look while a standby lags. Its error ends the wait.
	Waiting func(context.Context) error

	// These belong to the caller of Admit.
	next, lagRead time.Time
	unreadable    bool

	mu   sync.Mutex
	rows int
	// share is the share of the time for which batches hold locks now; cause is the harm that last lowered it.
	share float64
	cause string
	// lockTime shrinks while sessions wait for our locks.
	lockTime time.Duration
	harm     harmSigns
	// writers tells whether others write, which shows in the transaction ids that they use up since sinceXID.
	writers  bool
	since    time.Time
	sinceXID uint64
	batches  int
	// began is when the pacer was made, and waited how long each limit has held removal up since.
	began  time.Time
	waited map[string]time.Duration
}

// NewPacer starts with small batches, and takes the application to be at work until it has looked.
func NewPacer(source pg.Querier, policy model.Policy, log *slog.Logger) *Pacer {
	return &Pacer{source: source, policy: policy, pace: paces[cmp.Or(policy.Pace, model.PaceBalanced)], log: log,
		rows: firstBatchRows, share: 1, lockTime: idleLockTime, writers: true, began: time.Now(), waited: map[string]time.Duration{}}
}

// BatchRows is the size of the next batch.
func (p *Pacer) BatchRows() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.policy.BatchRows > 0:
		return p.policy.BatchRows
	case p.policy.MaxRowsPerSecond > 0:
		return min(p.rows, max(p.policy.MaxRowsPerSecond/4, 1))
	}
	return p.rows
}

// Admit waits until a batch of so many rows may start.
func (p *Pacer) Admit(ctx context.Context, rows int) error {
	if rate := p.policy.MaxRowsPerSecond; rate > 0 {
		if err := p.wait(ctx, limitedByRate, time.Until(p.next)); err != nil {
			return err
		}
		p.next = time.Now().Add(time.Duration(rows) * time.Second / time.Duration(rate))
	}
	limit := p.policy.MaxReplicaLag.Or("10s").Duration()
	for waited := false; time.Since(p.lagRead) >= lagInterval; waited = true {
		lag, err := p.readLag(ctx)
		if err != nil || lag <= limit {
			p.lagRead = time.Now()
			p.locked(func() { p.harm.standbyLags = lag > limit/2 })
			return err
		}
		if !waited {
			p.log.Warn("removal waits for a standby", "table", p.policy.Name().String(), "lag", lag.Round(time.Millisecond), "max_replica_lag", limit)
		}
		if err := p.Waiting(ctx); err != nil {
			return err
		}
		if err := p.wait(ctx, limitedByStandby, lagInterval); err != nil {
			return err
		}
	}
	return nil
}

// Unreadable reports whether some standby's lag could not be read.
func (p *Pacer) Unreadable() bool { return p.unreadable }

// readLag reads the worst lag among physical standbys. A role without pg_read_all_stats sees them, but not their state.
func (p *Pacer) readLag(ctx context.Context) (lag time.Duration, err error) {
	var hidden bool
	err = p.source.QueryRow(ctx, `
		SELECT coalesce(max(replay_lag) FILTER (WHERE replay_lsn < pg_current_wal_flush_lsn()), '0'), count(*) FILTER (WHERE state IS NULL) > 0
		FROM pg_stat_replication r
		WHERE application_name <> $1 AND NOT EXISTS (SELECT FROM pg_replication_slots WHERE active_pid = r.pid AND slot_type = 'logical')`,
		pg.ApplicationName).Scan(&lag, &hidden)
	if err != nil {
		return 0, fmt.Errorf("read the lag of the source's standbys: %w", err)
	}
	p.unreadable = p.unreadable || hidden
	return lag, nil
}

// Rest learns from a batch that has just let go of its locks, and pauses for as long as the source needs.
func (p *Pacer) Rest(ctx context.Context, xid uint64, rows int, locked time.Duration) {
	var (
		rest  time.Duration
		cause string
	)
	p.locked(func() {
		p.countWriters(xid, time.Now())
		rest, cause = p.adjust(rows, locked)
	})
	_ = p.wait(ctx, cause, rest) // The batch is over either way.
}

func (p *Pacer) countWriters(xid uint64, now time.Time) {
	p.batches++
	elapsed := now.Sub(p.since)
	if elapsed < lagInterval/2 || xid <= p.sinceXID {
		return
	}
	if p.sinceXID != 0 {
		// An archive on the same server spends a few ids for each of our batches.
		p.writers = float64(xid-p.sinceXID)-float64(4*p.batches+lanes) > busyCommits*elapsed.Seconds()
	}
	p.since, p.sinceXID, p.batches = now, xid, 0
}

// adjust sizes the next batch, and says how long to rest and why. Harm halves the share at once; it comes back by a tenth a batch.
func (p *Pacer) adjust(rows int, locked time.Duration) (rest time.Duration, cause string) {
	if p.lockTime = min(p.lockTime*11/10, idleLockTime); p.harm.blocked {
		p.lockTime = max(min(p.lockTime, locked)/2, leastLockTime)
	}
	atWork := p.writers || p.harm.othersActive
	if harm := p.harm.take(atWork); harm != "" {
		p.share, p.cause = max(p.share/2, p.pace.least), harm
	} else {
		p.share = min(p.share*1.1, 1)
	}
	share, cause, target := p.share, p.cause, p.lockTime
	if atWork {
		target = min(target, p.pace.lockTime)
		if p.pace.most < share {
			share, cause = p.pace.most, limitedByPace
		}
	}
	if fitting := int(float64(rows) * float64(target) / float64(max(locked, time.Millisecond))); rows >= p.rows/2 || fitting > p.rows {
		p.rows = min(max(fitting, minBatchRows), 3*p.rows, maxBatchRows)
	}
	return min(time.Duration(float64(locked)*(1/share-1)), longestRest), cause
}

func (p *Pacer) wait(ctx context.Context, cause string, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	p.locked(func() { p.waited[cause] += d })
	return retry.Sleep(ctx, d)
}

// LimitedBy names what has held removal up for longest. It is empty unless that was a fifth of the time or more.
func (p *Pacer) LimitedBy() (cause string) {
	p.locked(func() {
		longest := time.Since(p.began) / 5
		for name, waited := range p.waited {
			if waited > longest {
				cause, longest = name, waited
			}
		}
	})
	return cause
}

func (p *Pacer) locked(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
}
