package worker

import (
	"cmp"
	"fmt"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
)

// stallAfter is how long a running stream may stand still behind the source before status calls it stalled.
const stallAfter = 30 * time.Second

// markStalled keeps a table from being shown as mirroring while no change can reach it.
func (r *statusReport) markStalled(row *model.TableStatus) {
	reason := r.streamObstacle()
	switch {
	case reason == "":
	case row.State == model.Mirroring:
		row.State, row.Reason = model.Stalled, reason
	case row.State == model.Pending || row.State == model.Copying:
		row.Reason = cmp.Or(row.Reason, reason)
	}
}

// streamObstacle says why the stream does not move, or is empty. A pgstow that was stopped, as between
// runs of once, is no obstacle: the source's Running says that.
func (r *statusReport) streamObstacle() string {
	c := r.checkpoint
	switch {
	case r.slot == nil:
		return "the source does not answer"
	case c.StreamError != "" && (r.LagBytes > 0 || !r.Running || c.LSN == 0):
		return "the stream stopped: " + c.StreamError
	case c.LSN != 0 && !r.slot.Continues(c.LSN) && !r.Running:
		return "the replication slot was dropped, invalidated or advanced; pgstow makes a new one when it next runs"
	case r.Running && r.LagBytes > 0 && c.Idle > stallAfter:
		return fmt.Sprintf("the archive has committed nothing from the stream for %s: it is applying a very large transaction, "+
			"or waiting for a lock, or the source is waiting for a standby in synchronized_standby_slots", c.Idle.Round(time.Second))
	}
	return ""
}
