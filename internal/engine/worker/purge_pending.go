package worker

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/custody"
)

// pendingChanges lists the changes that wait for purge_delay, uncounted. A table with no history yet has none.
func pendingChanges(m custody.Map) (pending []model.PendingPurge) {
	if at := m.Spec.ShorterDelayAt; at.After(time.Now()) {
		pending = append(pending, model.PendingPurge{Change: "purge_delay was shortened", ChangedBy: "(file)", At: at})
	}
	for _, t := range m.Tables {
		policy, own := m.Policy(t)
		for _, e := range m.Earlier(t) {
			change := policy.Loosening(e.Policy)
			if !own && len(m.Above(t.ID)) > 1 {
				change = "its policy was deleted, so its parent's decides"
			}
			if change != "" {
				pending = append(pending, model.PendingPurge{Table: t.Name.String(), Change: change, ChangedBy: e.ChangedBy, At: e.Until})
			}
		}
		for _, h := range m.Spec.Holds {
			if h.EndsAt != nil && custody.WasNamed(t, h.Table) {
				pending = append(pending, model.PendingPurge{Table: t.Name.String(), Change: "the hold " + h.Name + " was lifted", ChangedBy: h.LiftedBy, At: *h.EndsAt})
			}
		}
	}
	return pending
}

// pendingPurges lists them with the rows that each would take today, as far as those can be counted in time.
func (v *view) pendingPurges(ctx context.Context, patience time.Duration) []model.PendingPurge {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	pending := pendingChanges(custody.New(v.spec, v.tables))
	for i, p := range pending {
		if p.Table == "" {
			continue
		}
		then := *v
		then.spec.Holds = slices.DeleteFunc(slices.Clone(v.spec.Holds), func(h model.Hold) bool { return !h.Binds(p.At) })
		then.spec.Earlier = slices.DeleteFunc(slices.Clone(v.spec.Earlier), func(e model.EarlierPolicy) bool { return !e.Until.After(p.At) })
		t, _ := findTable(v.tables, model.Policy{Table: p.Table}.Name())
		now, err1 := v.leaving(ctx, t)
		later, err2 := then.leaving(ctx, t)
		if err1 == nil && err2 == nil {
			pending[i].Rows = new(max(later-now, 0))
		}
	}
	return pending
}

// leaving counts the rows of a table that the policies let go now: by a purge, its own or a parent's, or by forgetting.
func (v *view) leaving(ctx context.Context, t archive.Table) (rows int64, err error) {
	m := custody.New(v.spec, v.tables)
	for _, head := range m.Above(t.ID) {
		policy, own := m.Policy(head)
		if !own || !custody.Has(m.Family(head, policy).Tables, t.ID) {
			continue
		}
		var e model.Execution
		err := v.countPurge(ctx, policy, head, &e)
		if _, held := errors.AsType[heldError](err); err != nil && !held {
			return 0, err
		}
		if head.ID == t.ID {
			rows += e.Rows
		}
		rows += e.Children[t.Name.String()]
	}
	if forgets, delayed := m.Forgets(t); !forgets || delayed || m.WholeHold(t) != "" || len(m.RowHolds(t)) > 0 {
		return rows, nil
	}
	forgotten, err := archive.CountCold(ctx, v.pool, t, toForget(t))
	return rows + forgotten, err
}
