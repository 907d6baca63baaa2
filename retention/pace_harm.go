package retention

import (
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

const (
	// harmInterval is how often the application's sessions are looked at.
	harmInterval = 40 * time.Millisecond
	// manyWaiting is the average number of sessions waiting for WAL, or for data files, that counts as harm.
	// One that commits steadily is often seen waiting, so the line lies above one.
	manyWaiting = 1.5
	// A commit is slow when it takes slowCommit, and four times the fastest that was seen.
	slowCommit = 25 * time.Millisecond
	// recentWeight is the weight of the latest look in a running average.
	recentWeight = 0.25
)

// harmSigns is the evidence that removal gets in the application's way.
type harmSigns struct {
	lookedAt time.Time
	// blocked tells whether a session was waiting for one of our locks at the last look.
	blocked, standbyLags bool
	// othersActive tells whether the application was running statements.
	othersActive bool
	// onWAL, onDisk and commit are running averages.
	onWAL, onDisk         float64
	commit, fastestCommit time.Duration
}

// take names the harm that there is evidence of, or is empty. A wait for our locks counts once,
// and slow commits count only while there is an application for them to harm.
func (h *harmSigns) take(atWork bool) string {
	blocked := h.blocked
	switch h.blocked = false; {
	case blocked:
		return "sessions waiting for its locks"
	case h.standbyLags:
		return limitedByStandby
	case h.onWAL > manyWaiting:
		return "sessions waiting for WAL"
	case h.onDisk > manyWaiting:
		return "sessions waiting for the disk"
	case atWork && h.commit > max(slowCommit, 4*h.fastestCommit):
		return "slow commits on the source"
	}
	return ""
}

// lookAtSessions counts the application's sessions that wait for us, for WAL and for the disk, and those at work.
// Without pg_read_all_stats only the first is known for other roles' sessions.
const lookAtSessions = `
	SELECT (SELECT count(*) FROM pg_locks JOIN pg_stat_activity USING (pid)
	        WHERE NOT granted AND application_name <> $1 AND pg_backend_pid() = ANY(pg_blocking_pids(pid))),
	       count(*) FILTER (WHERE wait_event ILIKE 'wal%' OR wait_event = 'SyncRep'),
	       count(*) FILTER (WHERE wait_event_type = 'IO' AND wait_event NOT ILIKE 'wal%'),
	       count(*) FILTER (WHERE state = 'active' OR state_change > clock_timestamp() - interval '100 ms')
	FROM pg_stat_activity WHERE backend_type = 'client backend' AND application_name <> $1`

// lookForHarm samples the source from a batch that holds its locks.
func (p *Pacer) lookForHarm(ctx context.Context, conn *pgconn.PgConn) error {
	var due bool
	if p.locked(func() { due = time.Since(p.harm.lookedAt) >= harmInterval }); !due {
		return nil
	}
	err := rowset.Scan(ctx, conn, lookAtSessions, [][]byte{[]byte(pg.ApplicationName)}, func(values [][]byte) {
		count := func(i int) float64 { return float64(binary.BigEndian.Uint64(values[i])) }
		p.locked(func() { p.harm.observe(count(0), count(1), count(2), count(3)) })
	})
	if err != nil {
		return fmt.Errorf("look at the source's sessions: %w", err)
	}
	return nil
}

func (h *harmSigns) observe(blocked, onWAL, onDisk, active float64) {
	h.lookedAt, h.blocked, h.othersActive = time.Now(), blocked > 0, active > 0
	h.onWAL += recentWeight * (onWAL - h.onWAL)
	h.onDisk += recentWeight * (onDisk - h.onDisk)
}

// committed learns from how long a batch's commit took, which is about what the application's take.
func (p *Pacer) committed(took time.Duration) {
	p.locked(func() {
		h := &p.harm
		if h.fastestCommit == 0 || took < h.fastestCommit {
			h.fastestCommit = took
		}
		// One stall of the disk is no trend, so it counts only up to twice the line.
		h.commit += time.Duration(recentWeight * float64(min(took, 2*max(slowCommit, 4*h.fastestCommit))-h.commit))
	})
}
