package retention

import (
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
	maxBatchRows   = 50_000
	// A batch is sized to hold its locks for idleLockTime, or for busyLockTime while the application is at work.
	idleLockTime = 100 * time.Millisecond
	busyLockTime = 4 * time.Millisecond
	// busyRest is how many times its lock time a batch then leaves the source alone.
	busyRest = 15
	// busyCommits is the rate of others' writing transactions, a second, from which the source counts as busy.
	busyCommits = 50
	// lookInterval is how often standbys and other sessions are looked at.
	lookInterval = 500 * time.Millisecond
)

// Pacer keeps removal gentle: it sizes batches by lock time, rests while the source is busy, and
// waits for the policy's rate and for lagging standbys.
type Pacer struct {
	source pg.Querier
	policy model.Policy
	log    *slog.Logger
	// Waiting is called at each look while a standby lags. Its error ends the wait.
	Waiting func(context.Context) error

	// These belong to the caller of Admit.
	next, looked time.Time
	unreadable   bool

	mu   sync.Mutex
	rows int
	// writers and readers tell whether others are at work. Writers show in the transaction ids that they use up.
	writers, readers bool
	since            time.Time
	sinceXID         uint64
	batches          int
}

// NewPacer starts with small batches.
func NewPacer(source pg.Querier, policy model.Policy, log *slog.Logger) *Pacer {
	return &Pacer{source: source, policy: policy, log: log, rows: firstBatchRows}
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
		if err := retry.Sleep(ctx, time.Until(p.next)); err != nil {
			return err
		}
		p.next = time.Now().Add(time.Duration(rows) * time.Second / time.Duration(rate))
	}
	limit := p.policy.MaxReplicaLag.Or("10s").Duration()
	for waited := false; time.Since(p.looked) >= lookInterval; waited = true {
		lag, err := p.look(ctx)
		if err != nil || lag <= limit {
			p.looked = time.Now()
			return err
		}
		if !waited {
			p.log.Warn("removal waits for a standby", "table", p.policy.Name().String(), "lag", lag.Round(time.Millisecond), "max_replica_lag", limit)
		}
		if err := p.Waiting(ctx); err != nil {
			return err
		}
		if err := retry.Sleep(ctx, lookInterval); err != nil {
			return err
		}
	}
	return nil
}

// Unreadable reports whether some standby's lag could not be read.
func (p *Pacer) Unreadable() bool { return p.unreadable }

// look reads the worst lag among physical standbys. A role without pg_read_all_stats sees them, but not their state.
func (p *Pacer) look(ctx context.Context) (lag time.Duration, err error) {
	var hidden, readers bool
	err = p.source.QueryRow(ctx, `
		SELECT coalesce(max(replay_lag) FILTER (WHERE replay_lsn < pg_current_wal_flush_lsn()), '0'), count(*) FILTER (WHERE state IS NULL) > 0,
		       (SELECT count(*) > 1 FROM pg_stat_activity WHERE backend_type = 'client backend' AND application_name <> $1
		        AND (state = 'active' OR state_change > clock_timestamp() - interval '100 ms'))
		FROM pg_stat_replication r
		WHERE application_name <> $1 AND NOT EXISTS (SELECT FROM pg_replication_slots WHERE active_pid = r.pid AND slot_type = 'logical')`,
		pg.ApplicationName).Scan(&lag, &hidden, &readers)
	if err != nil {
		return 0, fmt.Errorf("read the lag of the source's standbys: %w", err)
	}
	p.unreadable = p.unreadable || hidden
	p.mu.Lock()
	defer p.mu.Unlock()
	p.readers = readers
	return lag, nil
}

// Rest learns from a batch that has just let go of its locks, and pauses if the source is busy.
func (p *Pacer) Rest(ctx context.Context, xid uint64, rows int, locked time.Duration) {
	p.mu.Lock()
	p.batches++
	if elapsed := time.Since(p.since); elapsed > lookInterval/2 && xid > p.sinceXID {
		// An archive on the same server spends a few ids for each of our batches.
		others := float64(xid-p.sinceXID) - float64(4*p.batches+lanes)
		p.writers = p.sinceXID != 0 && others > busyCommits*elapsed.Seconds()
		p.since, p.sinceXID, p.batches = time.Now(), xid, 0
	}
	busy, target := p.writers || p.readers, idleLockTime
	if busy {
		target = busyLockTime
	}
	if fitting := int(float64(rows) * float64(target) / float64(max(locked, time.Millisecond))); rows >= p.rows/2 || fitting > p.rows {
		p.rows = min(max(fitting, 100), 3*p.rows, maxBatchRows)
	}
	p.mu.Unlock()
	if busy {
		_ = retry.Sleep(ctx, min(busyRest*locked, time.Second)) // The batch is over either way.
	}
}
