package worker

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/retention"
)

// A removal's backlog is first measured after firstBacklogLook, and then ever less often, up to lastBacklogLook.
const (
	firstBacklogLook = 2 * time.Second
	lastBacklogLook  = time.Minute
)

// backlog is a running removal's due rows at one moment.
type backlog struct {
	cutoff retention.Cutoff
	// due is negative when the rows were too many to count quickly.
	due, removed int64
}

// watchBacklog finds out, while a removal runs, whether rows fall due faster than they leave.
func (r *remover) watchBacklog(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		var last *backlog
		for wait := firstBacklogLook; retry.Sleep(ctx, wait) == nil; {
			began := time.Now()
			if removal := r.planned.Load(); removal != nil && !r.endsSoon(removal) {
				last = r.lookAtBacklog(ctx, removal, last)
			}
			// Counting a large backlog slows the removal, so the longer a look took, the later the next one comes.
			wait = min(max(wait*3/2, 50*time.Since(began)), lastBacklogLook)
		}
	}()
	return func() {
		cancel()
		<-stopped
	}
}

// endsSoon reports whether nothing holds the removal back, and at its rate so far the whole of it
// takes under a minute. A look would then only slow it.
func (r *remover) endsSoon(removal *retention.Removal) bool {
	e := r.snapshot()
	if e.Rows == 0 || e.StartedAt == nil || e.FallingBehind || removal.Pace.LimitedBy() != "" {
		return false
	}
	ran := time.Since(*e.StartedAt)
	return ran.Seconds()*float64(e.Total)/float64(e.Rows) < lastBacklogLook.Seconds()
}

// lookAtBacklog compares the backlog with the last one. A look that fails is skipped.
func (r *remover) lookAtBacklog(ctx context.Context, removal *retention.Removal, last *backlog) *backlog {
	clock, err := retention.Ago(ctx, r.source.Pool, "")
	if err != nil {
		return last
	}
	now := &backlog{due: -1, removed: r.snapshot().Rows}
	if now.cutoff, err = removal.CutoffAt(ctx, r.zone, clock); err != nil {
		return last
	}
	countDue := "SELECT count(*) FROM " + removal.Family.Root().From() + " WHERE " + now.cutoff.Due(removal.Family)
	if glance(ctx, r.source.Pool, &now.due, countDue); last == nil {
		return now
	}
	grown := now.due - last.due
	if now.due < 0 || last.due < 0 {
		// The rows that have aged past the cutoff since are a short range of the age index.
		var fellDue int64
		glance(ctx, r.source.Pool, &fellDue, countDue+" AND NOT ("+last.cutoff.Older("")+")")
		grown = fellDue - (now.removed - last.removed)
	}
	r.setFallingBehind(grown > 0, removal.Pace.LimitedBy())
	return now
}

func (r *remover) setFallingBehind(behind bool, limitedBy string) {
	if behind {
		limitedBy = cmp.Or(limitedBy, "the speed of the source and the archive")
	}
	r.change(func(e *model.Execution) { e.FallingBehind, e.LimitedBy = behind, limitedBy })
	if !behind {
		r.resolve(model.AlertFallingBehind, r.table.String())
		return
	}
	r.raise(model.AlertFallingBehind, model.Warning, r.table.String(), fmt.Sprintf(
		"rows fall due faster than they leave, so the table grows; removal is limited by %s", limitedBy))
}

// reportPace records what slowed a removal that has ended. One that finished its rows is not behind, unless the backlog grew meanwhile.
func (r *remover) reportPace(finished bool) {
	if e := r.snapshot(); r.pace != nil && (finished || e.FallingBehind) {
		r.setFallingBehind(e.FallingBehind, r.pace.LimitedBy())
	}
}
