package retention

import (
	"slices"

	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// waitingRow is a due row that stayed because other rows of its own table reference it, or one of its children.
type waitingRow struct {
	candidate
	waitsFor []rowset.ID
}

// waitingRows collects such rows during a pass, which then tries them once more, each after the rows that it waits for.
// That takes a chain in two sweeps, however its rows were listed.
type waitingRows struct {
	rows []waitingRow
	// unblocked is set once a row has left, after which a second try may succeed.
	unblocked bool
}

// waitingRows lists the graph's due rows that stay, and that might leave after other rows of their table.
// It must follow leaving, which marks the rows that stay.
func (g *graph) waitingRows() (w waitingRows) {
	if len(g.Family.Within) == 0 {
		return w
	}
	for _, c := range g.candidates {
		n := g.byHandle[g.Family.Root().OID][c.handle]
		if n == nil || !n.stays || n.spared {
			continue
		}
		row := waitingRow{candidate: c}
		for _, member := range reach([]*node{n}, func(n *node) []*node { return n.children }) {
			row.waitsFor = append(row.waitsFor, member.waitsFor...)
		}
		if len(row.waitsFor) > 0 {
			w.rows = append(w.rows, row)
		}
	}
	return w
}

func (w *waitingRows) add(more waitingRows, gone []rowset.ID) {
	w.rows, w.unblocked = append(w.rows, more.rows...), w.unblocked || len(gone) > 0
}

// inOrder lists the rows so that each comes after those that it waits for, and the rows of a cycle side by side.
// It is empty if none of them can have been freed.
func (w *waitingRows) inOrder() (ordered []candidate) {
	unvisited := make(map[rowset.ID]*waitingRow, len(w.rows))
	for i := range w.rows {
		unvisited[w.rows[i].handle] = &w.rows[i]
	}
	onlyEachOther := func(row waitingRow) bool {
		return !slices.ContainsFunc(row.waitsFor, func(id rowset.ID) bool { return unvisited[id] == nil })
	}
	if !w.unblocked && !slices.ContainsFunc(w.rows, onlyEachOther) {
		return nil
	}
	// A chain may be a million rows long, so the walk keeps its own stack.
	var stack []waitingRow
	visit := func(id rowset.ID) {
		if row := unvisited[id]; row != nil {
			delete(unvisited, id)
			stack = append(stack, *row)
		}
	}
	for _, first := range w.rows {
		for visit(first.handle); len(stack) > 0; {
			top := &stack[len(stack)-1]
			if len(top.waitsFor) == 0 {
				ordered, stack = append(ordered, top.candidate), stack[:len(stack)-1]
				continue
			}
			next := top.waitsFor[0]
			top.waitsFor = top.waitsFor[1:]
			visit(next)
		}
	}
	return ordered
}
