package retention

import (
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
)

// steady runs a pacer over batches that take 5 µs a row, and returns the last one's lock time, the rest after it, and the cause.
func steady(pace string, writers bool, look func(*Pacer)) (locked, rest time.Duration, cause string) {
	p := NewPacer(nil, model.Policy{Pace: pace}, nil)
	p.writers = writers
	for range 100 {
		rows := p.BatchRows()
		locked = time.Duration(rows) * 5 * time.Microsecond
		look(p)
		rest, cause = p.adjust(rows, locked)
	}
	return locked, rest, cause
}

func TestPaceFollowsHarm(t *testing.T) {
	const ms = time.Millisecond
	sees := func(blocked, onWAL, onDisk float64) func(*Pacer) {
		return func(p *Pacer) { p.harm.observe(blocked, onWAL, onDisk, 0) }
	}
	slowCommits := func(p *Pacer) {
		p.harm.fastestCommit = ms
		p.committed(80 * ms)
	}
	for name, c := range map[string]struct {
		pace         string
		writers      bool
		look         func(*Pacer)
		locked, rest time.Duration
		cause        string
	}{
		"an idle source is all free":           {"", false, sees(0, 0, 0), 100 * ms, 0, ""},
		"even at a gentle pace":                {model.PaceGentle, false, sees(0, 0, 0), 100 * ms, 0, ""},
		"presence alone costs no rest":         {"", true, sees(0, 1, 1), 50 * ms, 0, ""},
		"unless the pace is gentle":            {model.PaceGentle, true, sees(0, 0, 0), 15 * ms, 945 * ms, limitedByPace},
		"sessions wait for our locks":          {"", true, sees(1, 0, 0), 5 * ms, 35 * ms, "sessions waiting for its locks"},
		"at full pace that only cuts the size": {model.PaceFull, true, sees(1, 0, 0), 5 * ms, 0, ""},
		"sessions wait for WAL":                {"", true, sees(0, 4, 0), 50 * ms, 350 * ms, "sessions waiting for WAL"},
		"sessions wait for the disk":           {"", true, sees(0, 0, 4), 50 * ms, 350 * ms, "sessions waiting for the disk"},
		"commits slow down":                    {"", true, slowCommits, 50 * ms, 350 * ms, "slow commits on the source"},
		"but nobody else commits":              {"", false, slowCommits, 100 * ms, 0, ""},
		"commits were always slow":             {"", true, func(p *Pacer) { p.committed(80 * ms) }, 50 * ms, 0, ""},
		"a standby lags":                       {"", false, func(p *Pacer) { p.harm.standbyLags = true }, 100 * ms, 700 * ms, limitedByStandby},
	} {
		locked, rest, cause := steady(c.pace, c.writers, c.look)
		if rest == 0 {
			cause = ""
		}
		if locked.Round(ms) != c.locked || rest.Round(ms) != c.rest || cause != c.cause {
			t.Errorf("%s: locks for %v and rests for %v (%s), want %v and %v (%s)", name, locked, rest, cause, c.locked, c.rest, c.cause)
		}
	}
}

func TestPaceRecoversAfterHarm(t *testing.T) {
	looks := 0
	locked, rest, _ := steady("", false, func(p *Pacer) {
		if looks++; looks < 10 {
			p.harm.observe(1, 0, 0, 0)
		}
	})
	if locked != idleLockTime || rest != 0 {
		t.Errorf("locks for %v and rests for %v", locked, rest)
	}
}

func TestWritersShowInTransactionIDs(t *testing.T) {
	for others, want := range map[uint64]bool{0: false, 5: false, 100: true} {
		p, now := NewPacer(nil, model.Policy{}, nil), time.Now()
		p.countWriters(1000, now)
		if p.countWriters(1001+others, now.Add(time.Second)); p.writers != want {
			t.Errorf("%d transactions a second: writers is %v", others, p.writers)
		}
	}
}
