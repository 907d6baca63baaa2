package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/custody"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/lineage"
	"github.com/pgstow/pgstow/internal/tier"
)

// purgePlan is what one policy's purge takes.
type purgePlan struct {
	*selection
	// rules has the policy's, and then those of the earlier policies that purge_delay keeps. A row goes only if all let it.
	rules []*purgeRule
	// toShared are the links to children that have more than one.
	toShared []model.Link
	// where is the condition for the due rows of the policy's own table. chosen is set if the rows were picked
	// one by one; otherwise where applies to each table of the family.
	where  string
	chosen *lineage.Set
	notes  []string
}

// planPurge fails with a heldError if nothing may be purged. The plan must be closed.
func planPurge(ctx context.Context, pool *pgxpool.Pool, m custody.Map, root archive.Table, policy model.Policy, zone string) (*purgePlan, error) {
	if !policy.Purges() {
		return nil, heldError("the policy has no purge_after, so history is kept for ever")
	}
	f := m.Family(root, policy)
	for _, t := range f.Tables {
		if hold := m.WholeHold(t); hold != "" {
			return nil, heldError(fmt.Sprintf("%s is under %s", t.Name, hold))
		}
	}
	rule, err := newPurgeRule(ctx, pool, policy, root, zone)
	if err != nil {
		return nil, err
	}
	p := &purgePlan{rules: []*purgeRule{rule}}
	if err := p.addEarlier(ctx, pool, m.Earlier(root), zone); err != nil {
		return nil, err
	}
	var conditions []string
	for _, rule := range p.rules {
		conditions = append(conditions, rule.conditions()...)
	}
	for _, link := range m.Links {
		if slices.ContainsFunc(f.Links, func(l model.Link) bool { return l.Child == link.Child && !lineage.Same(l, link) }) {
			p.toShared = append(p.toShared, link)
		}
	}
	if p.selection, err = openSelection(ctx, pool, m, f, p.toShared, conditions); err != nil {
		return nil, err
	}
	return p, nil
}

func (p *purgePlan) addEarlier(ctx context.Context, db pg.Querier, earlier []model.EarlierPolicy, zone string) error {
	policy, root := p.rules[0].policy, p.rules[0].table
	for _, e := range earlier {
		change := policy.Loosening(e.Policy)
		if change == "" {
			continue
		}
		waiting := fmt.Sprintf("%s, which takes effect at %s because of purge_delay; put the policy back to cancel that", change, custody.Moment(e.Until))
		if !e.Policy.Purges() || !policy.SameChildren(e.Policy) {
			return heldError(waiting)
		}
		rule, err := newPurgeRule(ctx, db, e.Policy, root, zone)
		if _, unfit := errors.AsType[*catalog.Problem](err); unfit {
			return heldError(waiting)
		}
		if err != nil {
			return err
		}
		p.rules, p.notes = append(p.rules, rule), append(p.notes, waiting)
	}
	return nil
}

// byArrival reports whether each row's time depends only on when it arrived. Children then need not be found
// through their parents, since they arrived with them or before.
func (p *purgePlan) byArrival() bool {
	return !slices.ContainsFunc(p.rules, func(r *purgeRule) bool { return !r.plain() }) &&
		!slices.ContainsFunc(p.family.Links, func(l model.Link) bool { return l.Ended != "" }) &&
		!slices.ContainsFunc(p.toShared, func(l model.Link) bool { return !hasLink(p.family.Links, l) })
}

// choose works out which rows go. With index it may first build the indexes that this needs.
func (p *purgePlan) choose(ctx context.Context, index bool) (err error) {
	var conditions []string
	for _, rule := range p.rules {
		condition, err := rule.judge(ctx, p.db, p.space)
		if err != nil {
			return err
		}
		conditions = append(conditions, condition)
	}
	p.where = strings.Join(conditions, " AND ")
	if len(p.holds) == 0 && (len(p.family.Links) == 0 || p.byArrival()) {
		return nil
	}
	if p.chosen, err = p.space.NewSet(ctx); err != nil {
		return err
	}
	for i, t := range p.family.Tables {
		if i > 0 && !p.byArrival() {
			break
		}
		if err := p.addDue(ctx, t); err != nil {
			return err
		}
	}
	if p.size(p.chosen) == 0 {
		return nil
	}
	if index {
		if err := p.space.Index(ctx); err != nil {
			return err
		}
	}
	if err := p.chosen.AddPurged(ctx, p.family.Tables[0].ID, p.family.Links); err != nil {
		return err
	}
	if err := p.spareHeld(ctx); err != nil {
		return err
	}
	return p.spareShared(ctx)
}

func (p *purgePlan) addDue(ctx context.Context, t archive.Table) error {
	if p.rules[0].verdicts != "" {
		return p.chosen.AddFetched(ctx, t.ID, lineage.History, p.where)
	}
	return p.chosen.Add(ctx, t.ID, lineage.History, p.where)
}

// spareHeld leaves whole each family that has a held row, so that it can be restored, and purged after the hold.
func (p *purgePlan) spareHeld(ctx context.Context) error {
	staying, err := p.heldAmong(ctx, p.chosen, p.holds...)
	if err != nil {
		return err
	}
	names := slices.Compact(pg.Each(p.holds, func(h custody.RowHold) string { return h.Name }))
	return p.spare(ctx, staying, "because of a legal hold ("+strings.Join(names, ", ")+")")
}

// spareShared leaves each child that has another parent: one that stays in the archive, or one on the source whose
// own policy will decide. It goes with the last of them.
func (p *purgePlan) spareShared(ctx context.Context) error {
	if len(p.toShared) == 0 {
		return nil
	}
	staying, err := p.space.NewSet(ctx)
	if err != nil {
		return err
	}
	for _, link := range p.toShared {
		scope := lineage.History
		if link.Ended == "" && !hasLink(p.family.Links, link) {
			scope = lineage.Everywhere
		}
		if err := staying.AddShared(ctx, link, scope, p.chosen); err != nil {
			return err
		}
	}
	return p.spare(ctx, staying, "until their other parent is purged")
}

func (p *purgePlan) spare(ctx context.Context, staying *lineage.Set, why string) error {
	if err := staying.AddDescendants(ctx, p.family.Links, p.chosen); err != nil {
		return err
	}
	spared, err := p.chosen.Subtract(ctx, staying)
	for _, t := range p.family.Tables {
		if spared[t.ID] > 0 {
			p.notes = append(p.notes, fmt.Sprintf("%d rows of %s stay %s", spared[t.ID], t.Name, why))
		}
	}
	return err
}

// count counts the rows of one table that go.
func (p *purgePlan) count(ctx context.Context, t archive.Table) (int64, error) {
	if p.chosen != nil {
		return p.chosen.Size(t.ID), nil
	}
	cold, err := archive.CountCold(ctx, p.db, t, p.where)
	if err != nil {
		return 0, err
	}
	tiered, err := tier.Match{Files: p.files(), Table: t, Where: model.Condition{SQL: p.where}}.Count(ctx)
	return cold + tiered, err
}

func (p *purgePlan) countByOverride(ctx context.Context) (map[string]int64, error) {
	where := p.where
	if p.chosen != nil {
		where = "_stow_id IN (SELECT _stow_id FROM " + p.chosen.Of(p.family.Tables[0].ID) + ")"
	}
	return p.rules[0].countByOverride(ctx, p.db, p.space, where)
}
