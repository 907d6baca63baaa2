package worker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/engine/custody"
	"github.com/pgstow/pgstow/internal/pg"
)

const (
	historyInterval = 2 * time.Second
	// recountInterval is how long the count in the alert of a pending purge may go without an update.
	recountInterval = 10 * time.Minute
)

// historyWatch does what falls to no execution: the alerts about holds, pending purges and undone erasures, and
// forgetting the deletes that had to be judged first.
type historyWatch struct {
	*session
	// forgotten describes, for each table, the state in which its deletes were last judged.
	forgotten map[int32]string
	// pending describes the changes that were last counted, at countedAt.
	pending   string
	countedAt time.Time
	// erasuresChecked is set once the store's erasures have been looked for in this session's archive.
	erasuresChecked bool
}

func (s *session) newHistoryWatch() *historyWatch {
	return &historyWatch{session: s, forgotten: map[int32]string{}}
}

func (s *session) watchHistory(ctx context.Context) error {
	for w := s.newHistoryWatch(); ; {
		w.review(ctx)
		if err := retry.Sleep(ctx, historyInterval); err != nil {
			return err
		}
	}
}

// review makes one round. What fails is logged, and tried again in the next.
func (w *historyWatch) review(ctx context.Context) {
	tables, err := archive.Tables(ctx, w.pool, w.name())
	if err == nil {
		m := custody.New(*w.spec.Load(), tables)
		w.alertPending(ctx, m)
		err = errors.Join(w.alertBrokenHolds(ctx, m), w.alertUndoneErasures(ctx), w.forget(ctx, m))
	}
	if _, held := errors.AsType[heldError](err); err != nil && !held && ctx.Err() == nil {
		w.options.Log.Warn("cannot review holds and erasures; trying again", "error", err)
	}
}

// alertIfBroken raises the alert for a hold that turned out to fail for some row.
func (s *session) alertIfBroken(err error) error {
	if broken, is := errors.AsType[brokenHoldError](err); is {
		s.failedHolds.Store(broken.Name, broken.PlacedAt)
		s.raise(model.AlertHoldBroken, model.Error, broken.On.Name.String(), broken.Broken())
	}
	return err
}

func (w *historyWatch) alertBrokenHolds(ctx context.Context, m custody.Map) error {
	broken := map[int32]string{}
	for _, h := range m.RowHolds(m.Tables...) {
		problem, err := h.Problem(ctx, w.pool)
		if err != nil {
			return err
		}
		if placedAt, failed := w.failedHolds.Load(h.Name); problem != "" || failed && placedAt == h.PlacedAt {
			broken[h.On.ID] = h.Broken()
		}
	}
	for _, t := range m.Tables {
		if message := broken[t.ID]; message != "" {
			w.raise(model.AlertHoldBroken, model.Error, t.Name.String(), message)
		} else {
			w.resolve(model.AlertHoldBroken, t.Name.String())
		}
	}
	return nil
}

func (w *historyWatch) alertPending(ctx context.Context, m custody.Map) {
	described := fmt.Sprint(pendingChanges(m), len(m.Tables))
	if described == w.pending && time.Since(w.countedAt) < recountInterval {
		return
	}
	w.pending, w.countedAt = described, time.Now()
	v := &view{spec: m.Spec, pool: w.pool, zone: w.zone, tables: m.Tables}
	messages := map[string]string{}
	for _, p := range v.pendingPurges(ctx, 20*time.Second) {
		rows := "more history"
		if p.Rows != nil {
			rows = fmt.Sprintf("%d more rows", *p.Rows)
		}
		if messages[p.Table] != "" {
			messages[p.Table] += "; "
		}
		messages[p.Table] += fmt.Sprintf("%s (by %s): at %s purge_delay ends, and %s can leave the archive, unless that is undone first",
			p.Change, p.ChangedBy, custody.Moment(p.At), rows)
	}
	for _, table := range append(pg.Each(m.Tables, func(t archive.Table) string { return t.Name.String() }), "") {
		if messages[table] == "" {
			w.resolve(model.AlertPurgePending, table)
		}
	}
	for table, message := range messages {
		w.raise(model.AlertPurgePending, model.Warning, table, message)
	}
}
