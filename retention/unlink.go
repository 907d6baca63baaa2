package retention

import (
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// pointer is a row that points at a row of the graph by a key under unlink.
type pointer struct {
	model.Pointer
	key    *catalog.Reference
	parent *node
	// child is the handle of the row that points.
	child rowset.ID
}

// pointerID tells pointers apart across two walks.
type pointerID struct {
	key           *catalog.Reference
	parent, child rowset.ID
	oldValues     string
}

func (p pointer) id() pointerID {
	return pointerID{p.key, p.parent.handle, p.child, strings.Join(p.OldValues, "\x00")}
}

// storedKey is a row's identity as pgstow.unlinked keeps it.
func storedKey(keyless bool, id rowset.ID) []string {
	if keyless {
		return []string{hex.EncodeToString([]byte(id))}
	}
	return strings.Split(string(id), "\x00")
}

// readPointers finds the rows that point at some of the graph's. One that another transaction has locked holds its parent back.
func (g *graph) readPointers(ctx context.Context, ref *catalog.Reference, parents []rowset.ID) error {
	if len(parents) == 0 {
		return nil
	}
	child, key := ref.ChildTable, ref.ChildTable.Shape.KeyColumns()
	cleared := make([]model.Column, len(ref.Cleared))
	for i, name := range ref.Cleared {
		cleared[i], _ = child.Shape.Column(name)
	}
	link, err := g.describeLink(ctx, ref, cleared)
	if err != nil {
		return err
	}
	sql := g.pairs(*ref, g.free(child)+", "+rowset.Texts("c.", slices.Concat(key, cleared))) + fmt.Sprintf(" LIMIT %d", maxFamilyRows+1)
	found := 0
	err = g.scan(ctx, g.Family.Member(ref.Parent), parents, sql, func(values [][]byte) {
		found++
		parent, rest := g.parent(*ref, values)
		if parent == nil {
			return
		}
		parent.stays = parent.stays || rest[0][0] == 0
		texts := pg.Each(rest[1:], func(value []byte) string { return string(value) })
		g.pointers = append(g.pointers, pointer{key: ref, parent: parent, child: rowset.NewID(rest[1 : 1+len(key)]), Pointer: model.Pointer{
			ParentKey: storedKey(parent.table.Shape.Keyless(), parent.row.ID), Link: link, ChildKey: texts[:len(key)], OldValues: texts[len(key):],
		}})
	})
	if err != nil {
		return err
	}
	return g.checkSize(found)
}

// describeLink asks the source what a key's action sets its columns to. A preview does not, since a default may write.
func (g *graph) describeLink(ctx context.Context, ref *catalog.Reference, cleared []model.Column) (*model.PointerLink, error) {
	link := &model.PointerLink{OID: ref.Child, Table: ref.ChildName, Key: ref.ChildTable.Shape.Key, Columns: ref.Cleared, Left: make([]*string, len(cleared))}
	for _, c := range ref.ChildTable.Shape.KeyColumns() {
		link.KeyNums = append(link.KeyNums, c.Num)
	}
	var defaults []string
	for i, c := range cleared {
		link.ColumnNums = append(link.ColumnNums, c.Num)
		defaults = append(defaults, rowset.Printed("("+ref.ClearedTo[i]+")::"+c.SourceBase))
	}
	if g.tally != nil || ref.OnDelete != "d" {
		return link, nil
	}
	err := rowset.Scan(ctx, g.conn, "SELECT "+strings.Join(defaults, ", "), nil, func(values [][]byte) {
		for i, value := range values {
			if value != nil {
				link.Left[i] = new(string(value))
			}
		}
	})
	return link, err
}

// pointersTo lists the pointers at some rows.
func (g *graph) pointersTo(nodes []*node) []pointer {
	among := nodeSet(nodes)
	return slices.DeleteFunc(slices.Clone(g.pointers), func(p pointer) bool { return !among[p.parent] })
}

// clearedBy lists the pointers that deleting some rows clears. A row that is deleted with them keeps its own.
func (g *graph) clearedBy(nodes []*node) []pointer {
	among := nodeSet(nodes)
	return slices.DeleteFunc(slices.Clone(g.pointers), func(p pointer) bool {
		return !among[p.parent] || among[g.byHandle[p.key.Child][p.child]]
	})
}

func nodeSet(nodes []*node) map[*node]bool {
	set := make(map[*node]bool, len(nodes))
	for _, n := range nodes {
		set[n] = true
	}
	return set
}

// keepUnrecorded marks as staying the rows that have gained a pointer which the archive has no record of.
func (g *graph) keepUnrecorded(recorded []pointer) {
	known := make(map[pointerID]bool, len(recorded))
	for _, p := range recorded {
		known[p.id()] = true
	}
	for _, p := range g.pointers {
		p.parent.stays = p.parent.stays || !known[p.id()]
	}
}

// storedPointers picks the pointers at one table's rows, as the archive keeps them.
func storedPointers(pointers []pointer, parent uint32) (stored []model.Pointer) {
	for _, p := range pointers {
		if p.key.Parent == parent {
			stored = append(stored, p.Pointer)
		}
	}
	return stored
}
