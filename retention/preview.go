package retention

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// Preview is what a removal would do.
type Preview struct {
	Rows, Blocked int64
	Children      map[string]int64
	Family        *model.FamilyNode
	// Partial says that only the first PassRows due rows were followed through their references.
	Partial bool
}

// tally is a preview in the making.
type tally struct {
	// gone holds the rows that earlier batches would have taken.
	gone map[uint32]map[rowset.ID]bool
	// blocks counts the rows that each foreign key holds back.
	blocks map[string]int64
}

func referenceID(ref catalog.Reference) string { return fmt.Sprint(ref.Child, ref.Name) }

// block notes that a foreign key holds a row back.
func (g *graph) block(n *node, ref catalog.Reference) {
	if g.tally != nil && n.blockedBy != referenceID(ref) {
		g.tally.blocks[referenceID(ref)]++
	}
	n.stays, n.blockedBy = true, referenceID(ref)
}

// Preview follows the due rows as a removal would, and changes nothing. Plan.Archive may be nil;
// kept, which may be nil too, tells which rows a restore protects.
func (r *Removal) Preview(ctx context.Context, kept func(oid uint32, ids []rowset.ID) (map[rowset.ID]bool, error)) (p Preview, err error) {
	due, err := r.Remaining(ctx)
	if err != nil {
		return p, err
	}
	t := &tally{gone: map[uint32]map[rowset.ID]bool{}, blocks: map[string]int64{}}
	for _, member := range r.Family.Members {
		t.gone[member.OID] = map[rowset.ID]bool{}
	}
	p.Rows = due
	if kept != nil || len(r.Family.References()) > 0 {
		var spared int64
		if spared, err = r.rehearse(ctx, t, kept); err != nil {
			return p, err
		}
		p.Blocked = max(min(due, PassRows)-int64(len(t.gone[r.Family.Root().OID]))-spared, 0)
		p.Rows, p.Partial = due-p.Blocked-spared, due > PassRows
	}
	p.Family = r.draw(t, r.Family.Root(), map[uint32]bool{})
	p.Family.Rows, p.Children = p.Rows, map[string]int64{}
	for _, child := range r.Family.Members[1:] {
		p.Children[child.Name.String()] = int64(len(t.gone[child.OID]))
	}
	return p, nil
}

func (r *Removal) rehearse(ctx context.Context, t *tally, kept func(uint32, []rowset.ID) (map[rowset.ID]bool, error)) (spared int64, err error) {
	err = catalog.Snapshot(ctx, r.Source.Pool, func(tx pgx.Tx) error {
		b := &batch{Removal: r, conn: tx.Conn().PgConn(), tally: t}
		var handles []rowset.ID
		err := rowset.Scan(ctx, b.conn, r.candidatesSQL(PassRows, nil), nil, func(values [][]byte) { handles = append(handles, rowset.NewID(values)) })
		for size := maxBatchRows; len(handles) > 0 && err == nil; {
			var g *graph
			n := min(size, len(handles))
			if g, err = b.walk(ctx, handles[:n], false); errors.Is(err, errGiveUp) {
				if size, err = max(n/2, 1), nil; n == 1 {
					handles = handles[1:]
				}
				continue
			} else if err == nil && kept != nil {
				err = b.spare(g, kept)
			}
			if err == nil {
				for _, leaving := range g.leaving() {
					t.gone[leaving.table.OID][leaving.handle] = true
				}
			}
			handles = handles[n:]
		}
		spared = b.found.Kept
		return err
	})
	return spared, err
}

// draw builds the tree below a member. A table reached by two paths is opened once.
func (r *Removal) draw(t *tally, table *catalog.Table, drawn map[uint32]bool) *model.FamilyNode {
	tree := &model.FamilyNode{Table: table.Name.String(), Rows: int64(len(t.gone[table.OID]))}
	if drawn[table.OID] {
		return tree
	}
	drawn[table.OID] = true
	for i, ref := range r.Family.References() {
		if ref.Parent != table.OID {
			continue
		}
		branch := &model.FamilyNode{Table: ref.ChildName.String(), Outside: true, Blocks: t.blocks[referenceID(ref)]}
		if i < len(r.Family.Follow) {
			branch = r.draw(t, r.Family.Member(ref.Child), drawn)
		}
		branch.Via = fmt.Sprintf("%s (%s)", ref.Name, pg.Join(ref.ChildColumns, model.Spell))
		tree.Children = append(tree.Children, branch)
	}
	return tree
}
