package worker

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/custody"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/lineage"
	"github.com/pgstow/pgstow/internal/tier"
)

// selection is where rows of a family's history are chosen, and the held ones told from the others.
type selection struct {
	custody.Map
	family archive.Family
	// db is the one connection that has the space's temporary tables.
	db    *pgxpool.Pool
	space *lineage.Space
	// holds are those that may cover rows of the family, and toHeld the links that lead from them to it.
	holds  []custody.RowHold
	toHeld []model.Link
	// unevaluable names the holds for which whole tables were left out instead.
	unevaluable []string
}

// openSelection prepares to judge rows by some conditions, and to follow the family's links and some more. It must be closed.
func openSelection(ctx context.Context, pool *pgxpool.Pool, m custody.Map, f archive.Family, more []model.Link, conditions []string) (s *selection, err error) {
	s = &selection{Map: m, family: f, holds: m.RowHolds(f.Tables...)}
	var above []archive.Table
	for _, t := range f.Tables {
		above = append(above, m.Above(t.ID)...)
	}
	tables := slices.Clone(f.Tables)
	for _, h := range s.holds {
		tables, conditions = append(tables, h.On), append(conditions, h.Where)
		for _, link := range m.Below(h.On.ID).Links {
			if custody.Has(above, link.Child) && !hasLink(s.toHeld, link) {
				s.toHeld = append(s.toHeld, link)
			}
		}
	}
	o := lineage.Options{Links: slices.Concat(f.Links, more, s.toHeld), Conditions: conditions}
	for _, link := range o.Links {
		tables = append(tables, m.Table(link.Parent), m.Table(link.Child))
	}
	for _, t := range tables {
		o.Tables = append(o.Tables, t.Lineage())
	}
	if s.db, err = lineage.Connect(ctx, pool); err != nil {
		return nil, err
	}
	if o.Files, err = tier.NewCopier(ctx, s.files(), tables); err != nil {
		s.close()
		return nil, err
	}
	if s.space, err = lineage.Open(ctx, s.db, o); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func hasLink(links []model.Link, link model.Link) bool {
	return slices.ContainsFunc(links, func(l model.Link) bool { return lineage.Same(l, link) })
}

func (s *selection) close() { s.db.Close() }

func (s *selection) files() tier.Files { return tier.Files{DB: s.db, Store: s.Spec.ObjectStore} }

// brokenHoldError means that a hold cannot be evaluated, and so holds its whole table.
type brokenHoldError struct{ custody.RowHold }

func (b brokenHoldError) Error() string { return b.Broken() }
func (b brokenHoldError) Unwrap() error { return heldError(b.Broken()) }

// held gathers every row, live or not, that some holds cover. Call it after the rows to delete are chosen,
// so that none of those can have arrived too late for it.
func (s *selection) held(ctx context.Context, holds ...custody.RowHold) (*lineage.Set, error) {
	set, err := s.space.NewSet(ctx)
	if err != nil {
		return nil, err
	}
	for _, h := range holds {
		problem, err := h.Problem(ctx, s.db)
		if err != nil {
			return nil, err
		}
		if problem != "" {
			return nil, brokenHoldError{h}
		}
		if err := set.Add(ctx, h.On.ID, lineage.Everywhere, h.Where); pg.Rejected(err) {
			return nil, brokenHoldError{h} // It fails for some row, as a division by zero does.
		} else if err != nil {
			return nil, err
		}
	}
	return set, set.AddHeld(ctx, s.toHeld)
}

// heldAmong gathers the chosen rows that holds cover, and the chosen parents through which those are found again.
func (s *selection) heldAmong(ctx context.Context, chosen *lineage.Set, holds ...custody.RowHold) (*lineage.Set, error) {
	staying, err := s.space.NewSet(ctx)
	if err != nil || len(holds) == 0 {
		return staying, err
	}
	held, err := s.held(ctx, holds...)
	if err != nil {
		return nil, err
	}
	if err := staying.AddCommon(ctx, chosen, held); err != nil {
		return nil, err
	}
	return staying, staying.AddAncestors(ctx, s.family.Links, chosen)
}

func (s *selection) size(set *lineage.Set) (rows int64) {
	for _, t := range s.family.Tables {
		rows += set.Size(t.ID)
	}
	return rows
}

// forbidden gives, by table, the condition for rows that a hold is on. Each deleting statement checks it again.
func (s *selection) forbidden() map[int32]string {
	conditions := map[int32]string{}
	for _, h := range s.holds {
		if slices.Contains(s.unevaluable, h.Name) {
			continue
		}
		conditions[h.On.ID] = strings.TrimPrefix(conditions[h.On.ID]+" OR "+pg.Enclose(h.Where), " OR ")
	}
	return conditions
}

// deleter takes chosen rows out of the archive.
type deleter struct {
	*session
	*selection
	permit func(context.Context) error
	// done is told of the rows that each transaction took.
	done func(t archive.Table, rows int64)
}

func (d deleter) cold() archive.Purge {
	writer := *d.writer
	writer.Pool = d.db
	return archive.Purge{Writer: &writer, Permit: d.permit, Done: d.done}
}

func (d deleter) purgeFiles(ctx context.Context, t archive.Table, where string) error {
	k := d.keeper(t)
	k.Files, k.Permit, k.Done = d.files(), d.permit, func(rows int64) { d.done(t, rows) }
	if err := k.Purge(ctx, model.Condition{SQL: where}); err != nil {
		return fmt.Errorf("delete from the files of %s: %w", t.Name, err)
	}
	return nil
}

// deleteSet deletes a set's history. Files cannot change in one transaction with other tables' rows, so the
// children's go first and the parents' last: whatever a crash leaves is found again through its parent.
func (d deleter) deleteSet(ctx context.Context, set *lineage.Set) error {
	forbidden := d.forbidden()
	fromFiles := func(t archive.Table) error {
		where, err := set.InFiles(ctx, t.ID)
		if err != nil {
			return err
		}
		if where == "" {
			where = "false" // That leaves the clean-up of replaced files.
		} else if held := forbidden[t.ID]; held != "" {
			where += " AND (" + held + ") IS NOT TRUE"
		}
		return d.purgeFiles(ctx, t, where)
	}
	for _, t := range slices.Backward(d.family.Tables[1:]) {
		if err := fromFiles(t); err != nil {
			return err
		}
	}
	if err := d.cold().Set(ctx, d.family.Tables, set, forbidden); err != nil {
		return err
	}
	return fromFiles(d.family.Tables[0])
}

// stillPermitted fails if a hold that the selection has not judged has come over its family.
func (s *selection) stillPermitted(spec model.Spec) error {
	now := custody.New(spec, s.Tables)
	for _, t := range s.family.Tables {
		if hold := now.WholeHold(t); hold != "" && s.WholeHold(t) == "" {
			return heldError(fmt.Sprintf("%s is under %s", t.Name, hold))
		}
	}
	for _, h := range now.RowHolds(s.family.Tables...) {
		if !slices.ContainsFunc(s.holds, func(judged custody.RowHold) bool { return judged.On.ID == h.On.ID && judged.Where == h.Where }) {
			return heldError(fmt.Sprintf("the legal hold %s was placed meanwhile; the next execution goes on under it", h.Name))
		}
	}
	return nil
}
