package retention

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// Preview is what a removal would do.
type Preview struct {
	Rows, Blocked int64
	// Children counts distinct rows by table, Overrides the policy's own rows by override, and Unlinked pointers by key.
	Children, Overrides, Unlinked map[string]int64
	Family                        *model.FamilyNode
	// Partial says that only the first PassRows due rows were followed through their references.
	Partial bool
	// Notes say which keys hold rows back or take rows that were meant to stay, and what to change.
	Notes []string
}

// keptRows tells which of a table's rows a restore protects.
type keptRows = func(oid uint32, ids []rowset.ID) (map[rowset.ID]bool, error)

// tally is a preview in the making.
type tally struct {
	kept keptRows
	// gone holds the rows that earlier batches would have taken.
	gone map[uint32]map[rowset.ID]bool
	// blocks holds the rows that each key holds back; through counts the rows that leave, or are unlinked, by each.
	blocks  map[string]map[rowset.ID]bool
	through map[string]int64
	// tried lists the due rows that were followed; spared counts those that a restore protects.
	tried   []candidate
	spared  int64
	waiting waitingRows
}

func referenceID(ref catalog.Reference) string {
	return fmt.Sprint(ref.Child, ref.Parent, ref.Name, ref.ChildColumns, ref.Where)
}

// block notes that a key holds a row back.
func (g *graph) block(n *node, ref catalog.Reference) {
	if n.stays = true; g.tally == nil {
		return
	}
	id := referenceID(ref)
	if g.tally.blocks[id] == nil {
		g.tally.blocks[id] = map[rowset.ID]bool{}
	}
	g.tally.blocks[id][n.handle] = true
}

// Preview follows the due rows as a removal would, and changes nothing. Plan.Archive may be nil;
// kept, which may be nil too, tells which rows a restore protects.
func (r *Removal) Preview(ctx context.Context, kept func(oid uint32, ids []rowset.ID) (map[rowset.ID]bool, error)) (p Preview, err error) {
	var (
		t   *tally
		due map[int32]int64
	)
	err = pg.RetryLocks(ctx, lockPatience, func() error {
		return r.read(ctx, func(ctx context.Context, tx pgx.Tx) (err error) {
			t = r.newTally(kept)
			if due, p.Rows, err = r.countDue(ctx, tx); err != nil || kept == nil && len(r.Family.References()) == 0 {
				return err
			}
			return r.rehearse(ctx, tx, t, PassRows)
		})
	})
	if err != nil {
		return Preview{}, err
	}
	p.Partial = len(t.tried) == PassRows && p.Rows > PassRows
	gone, stayed := t.gone[r.Family.Root().OID], int64(0)
	for _, c := range t.tried {
		if !gone[c.handle] {
			due[c.override]--
			stayed++
		}
	}
	// Rows of the policy's own table that leave as children count too, as they do in an execution.
	p.Rows += int64(len(gone) - len(t.tried))
	p.Blocked, p.Overrides = max(stayed-t.spared, 0), namedCounts(r.Family.Policy, due)
	r.describe(&p, t)
	return p, nil
}

// CountFollowed counts the rows that would leave by each key of Family.Follow. To be quick, it follows only the first due rows,
// and partial says whether there were more.
func (r *Removal) CountFollowed(ctx context.Context) (rows []int64, partial bool, err error) {
	const limit = 2 * maxBatchRows
	t := r.newTally(nil)
	if err := r.read(ctx, func(ctx context.Context, tx pgx.Tx) error { return r.rehearse(ctx, tx, t, limit) }); err != nil {
		return nil, false, err
	}
	for _, ref := range r.Family.Follow {
		rows = append(rows, t.through[referenceID(ref)])
	}
	return rows, len(t.tried) == limit, nil
}

func (r *Removal) newTally(kept keptRows) *tally {
	t := &tally{kept: kept, gone: map[uint32]map[rowset.ID]bool{}, blocks: map[string]map[rowset.ID]bool{}, through: map[string]int64{}}
	for _, member := range r.Family.Members {
		t.gone[member.OID] = map[rowset.ID]bool{}
	}
	return t
}

// rehearse follows up to limit due rows.
func (r *Removal) rehearse(ctx context.Context, tx pgx.Tx, t *tally, limit int) (err error) {
	conn := tx.Conn().PgConn()
	if err := rowset.Scan(ctx, conn, "DECLARE due NO SCROLL CURSOR FOR "+r.candidatesSQL(int64(limit), nil), nil, nil); err != nil {
		return fmt.Errorf("list the due rows of %s: %w", r.Family.Root().Name, err)
	}
	if t.tried, err = r.newListing(conn).next(ctx, limit); err != nil {
		return err
	}
	b := &batch{Removal: r, conn: conn, tally: t}
	for candidates := range slices.Chunk(t.tried, maxBatchRows) {
		if err := b.rehearse(ctx, candidates); err != nil {
			return err
		}
	}
	for candidates := range slices.Chunk(t.waiting.inOrder(), maxBatchRows) {
		if err := b.rehearse(ctx, candidates); err != nil {
			return err
		}
	}
	t.spared = b.found.Kept
	return nil
}

func (b *batch) rehearse(ctx context.Context, candidates []candidate) error {
	b.candidates = candidates
	g, err := b.walk(ctx, handlesIn(candidates), false)
	if half := len(candidates) / 2; errors.Is(err, errGiveUp) && half > 0 {
		return errors.Join(b.rehearse(ctx, candidates[:half]), b.rehearse(ctx, candidates[half:]))
	} else if errors.Is(err, errGiveUp) {
		return nil
	} else if err != nil {
		return fmt.Errorf("follow the due rows of %s: %w", b.Family.Root().Name, err)
	}
	if b.tally.kept != nil {
		if err := b.spare(g, b.tally.kept); err != nil {
			return err
		}
	}
	b.tally.count(g)
	return nil
}

// count adds the rows that a graph would take. One that an earlier batch took is not counted again.
func (t *tally) count(g *graph) {
	leaving := g.leaving()
	leaves, counted := nodeSet(leaving), map[link]bool{}
	for _, l := range g.links {
		if once := (link{key: l.key, child: l.child}); leaves[l.parent] && !t.gone[l.child.table.OID][l.child.handle] && !counted[once] {
			counted[once] = true
			t.through[l.key]++
		}
	}
	for _, p := range g.clearedBy(leaving) {
		if !t.gone[p.key.Parent][p.parent.handle] && !t.gone[p.key.Child][p.child] {
			t.through[referenceID(*p.key)]++
		}
	}
	for _, n := range leaving {
		t.gone[n.table.OID][n.handle] = true
	}
	t.waiting.add(g.waitingRows(), handlesOf(leaving)[g.Family.Root().OID])
}

// blocked counts the rows that a key holds back to the end.
func (t *tally) blocked(ref catalog.Reference) (rows int64) {
	for handle := range t.blocks[referenceID(ref)] {
		if !t.gone[ref.Parent][handle] {
			rows++
		}
	}
	return rows
}

func (r *Removal) describe(p *Preview, t *tally) {
	p.Family = r.draw(t, r.Family.Root(), map[uint32]bool{})
	p.Family.Rows, p.Children, p.Unlinked, p.Notes = p.Rows, map[string]int64{}, map[string]int64{}, r.outcome.Notes
	for _, child := range r.Family.Members[1:] {
		p.Children[child.Name.String()] = int64(len(t.gone[child.OID]))
	}
	for _, ref := range r.Family.Unlink {
		p.Unlinked[ref.KeyName().String()] += t.through[referenceID(ref)]
	}
	for _, ref := range slices.Concat(r.Family.Within, r.Family.Outside) {
		if rows := t.blocked(ref); rows > 0 {
			p.Notes = append(p.Notes, fmt.Sprintf("%s holds back %d rows of %s; to let them go, write %s",
				ref.KeyName(), rows, r.Family.Member(ref.Parent).Name, unblockingLine(r.Family.Policy, ref)))
		}
	}
}

// unblockingLine is the line of a policy under which a key would hold nothing back.
func unblockingLine(p model.Policy, ref catalog.Reference) string {
	key, entries := "children", p.Children.Tables
	switch {
	case ref.Clears():
		key, entries = "unlink", p.Unlink.Keys
	case p.Children.All || p.Children.Owned:
		return fmt.Sprintf("children as a list that has %q beside the other children", ref.KeyName().String())
	}
	quoted := pg.Join(append(slices.Clone(entries), ref.KeyName().String()), func(entry string) string { return fmt.Sprintf("%q", entry) })
	return key + ": [" + quoted + "]"
}

// draw builds the tree below a member. A table reached by two paths is opened once.
func (r *Removal) draw(t *tally, table *catalog.Table, drawn map[uint32]bool) *model.FamilyNode {
	tree := &model.FamilyNode{Table: table.Name.String()}
	if drawn[table.OID] {
		return tree
	}
	drawn[table.OID] = true
	references := r.Family.References()
	for i, ref := range references {
		if ref.Parent != table.OID {
			continue
		}
		branch := &model.FamilyNode{Table: ref.ChildName.String()}
		switch {
		case i < len(r.Family.Follow):
			branch = r.draw(t, r.Family.Member(ref.Child), drawn)
		case i >= len(references)-len(r.Family.Unlink):
			branch.Unlinked = true
		default:
			branch.Outside, branch.Blocks, branch.Fix = true, t.blocked(ref), unblockingLine(r.Family.Policy, ref)
		}
		branch.Rows, branch.Via = t.through[referenceID(ref)], fmt.Sprintf("%s (%s)", ref.Name, pg.Join(ref.ChildColumns, model.Spell))
		tree.Children = append(tree.Children, branch)
	}
	return tree
}
