package lineage

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

const (
	// Up to fewRows, a step probes an index for each row, whatever the statistics say.
	fewRows = 2000
	// Each step over files reads a column of most of them. After so many along one link, they are read once and for all.
	maxFileSteps = 4

	byIndex = "SET LOCAL enable_seqscan = off; SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off; SET LOCAL enable_bitmapscan = off;"
	byHash  = "SET LOCAL enable_nestloop = off;"
	anyPlan = "SET LOCAL enable_seqscan = on; SET LOCAL enable_hashjoin = on; SET LOCAL enable_mergejoin = on; SET LOCAL enable_bitmapscan = on; SET LOCAL enable_nestloop = on"
)

// route says how a walk goes along links.
type route struct {
	// up leads from children to parents.
	up    bool
	scope Scope
	// when is a further condition on a parent p and its child c.
	when func(*join) string
	// versions is set if that reads the parent's other versions, and probesLive if it reads its live table.
	versions, probesLive bool
	// within, if set, is the only place in which rows are looked for.
	within *Set
}

// leg is a walk's progress along one link.
type leg struct {
	*join
	near, far end
	// round is the last whose rows were followed, and seen is how many rows that was.
	round int
	seen  int64
	steps int
}

// walk adds every row that the route reaches from the set's rows. Each row is followed once along each link.
func (s *Set) walk(ctx context.Context, links []model.Link, r route) error {
	var legs []*leg
	for _, link := range links {
		j := s.join(link)
		l := &leg{join: j, near: j.parent, far: j.child, round: -1}
		if r.up {
			l.near, l.far = l.far, l.near
		}
		legs = append(legs, l)
	}
	for more := true; more; {
		more = false
		for _, l := range legs {
			if l.seen == s.sizes[l.near.ID] {
				continue
			}
			more = true
			if err := s.step(ctx, l, r); err != nil {
				return fmt.Errorf("find the rows of %s that go with those of %s: %w", l.far.Name, l.near.Name, err)
			}
		}
	}
	return nil
}

func (s *Set) step(ctx context.Context, l *leg, r route) error {
	fresh := fmt.Sprintf("%s WHERE _stow_round > %d", s.names[l.near.ID], l.round)
	// The live tables have no index for links.
	probe := l.indexed && r.scope == History && (!r.probesLive || l.parent.isKey()) && s.sizes[l.near.ID]-l.seen <= fewRows
	reads := r.within == nil && (l.far.inFiles() || r.versions && l.parent.inFiles())
	if !probe || reads {
		if err := s.Analyze(ctx, l.near.ID); err != nil {
			return err
		}
	}
	if reads {
		if err := s.fetchAlong(ctx, l, r, fresh); err != nil {
			return err
		}
	}
	l.round, l.seen = s.round, s.sizes[l.near.ID]
	s.round++
	settings := ""
	if probe {
		settings = byIndex
	} else if !l.indexed {
		settings = byHash
	}
	// One recursive statement follows a chain within a table to its end.
	recursive := probe && l.Parent == l.Child && (r.within != nil || !l.far.inFiles()) && !slices.ContainsFunc(l.far.carried, unhashable)
	start := fmt.Sprintf("SELECT %s, _stow_batch FROM %s", l.near.list(""), fresh)
	found := l.neighbours(r, "("+start+")")
	if recursive {
		found = fmt.Sprintf("WITH RECURSIVE reached AS (%s UNION %s) TABLE reached", start, l.neighbours(r, "reached"))
	}
	tag, err := s.db.Exec(ctx, fmt.Sprintf("%s INSERT INTO %s SELECT *, %d FROM (%s) AS found ON CONFLICT DO NOTHING", settings, s.names[l.far.ID], s.round, found))
	if err != nil {
		return err
	}
	if s.sizes[l.far.ID] += tag.RowsAffected(); recursive {
		l.round, l.seen = s.round, s.sizes[l.near.ID]
	}
	if _, inTransaction := s.db.(interface{ Commit(context.Context) error }); inTransaction {
		_, err = s.db.Exec(ctx, anyPlan)
	}
	return err
}

func unhashable(c model.Column) bool { return !rowset.Exact(c.OID) || c.OID == pgtype.JSONOID }

// inFiles reports whether the table may have tiered rows that are not among its copies.
func (t *table) inFiles() bool { return t.copies != "" && !t.copied }

// neighbours is a query for the rows at the far end of some rows.
func (l *leg) neighbours(r route, near string) string {
	parents, children, from, to := near, l.child.rows(r.scope), "p", "c"
	if r.up {
		parents, children, from, to = l.parent.rows(r.scope), near, "c", "p"
	}
	where := r.when(l.join)
	if r.within != nil {
		where += fmt.Sprintf(" AND %s._stow_id IN (SELECT _stow_id FROM %s)", to, r.within.names[l.far.ID])
	}
	return fmt.Sprintf("SELECT %s, %s._stow_batch FROM %s AS p JOIN %s AS c ON %s WHERE %s", l.far.list(to+"."), from, parents, l.pointing(children), l.on("p"), where)
}

// fetchAlong fetches the tiered rows that a step may need.
func (s *Set) fetchAlong(ctx context.Context, l *leg, r route, fresh string) error {
	ends := []end{l.far}
	if r.versions && !r.up {
		ends = append(ends, l.parent)
	}
	l.steps++
	for _, wanted := range ends {
		if l.steps > maxFileSteps {
			if err := s.Fetch(ctx, wanted.ID, "true"); err != nil {
				return err
			}
		}
		if err := s.fetchAmong(ctx, wanted, l.near, fresh); err != nil {
			return err
		}
	}
	return nil
}

func (s *Space) fetchAmong(ctx context.Context, wanted, known end, from string) error {
	if !wanted.inFiles() {
		return nil
	}
	where, err := s.among(ctx, wanted, known, from)
	if err != nil {
		return err
	}
	return s.Fetch(ctx, wanted.ID, where)
}
