package retention

import (
	"context"
	"fmt"

	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// maxFamilyRows bounds the rows of one transaction, children included.
const maxFamilyRows = 200_000

// node is one row of a family.
type node struct {
	table  *catalog.Table
	handle rowset.ID
	row    rowset.Row
	// parents cannot leave unless this row does; children leave with it.
	parents, children []*node
	// root marks a due row of the policy's table; stays marks a row that cannot leave.
	root, stays bool
	blockedBy   string
}

// graph is some due rows, all that would leave with them, and what holds any of them back.
type graph struct {
	*batch
	// lock tells whether rows are locked as they are found.
	lock     bool
	nodes    []*node
	byHandle map[uint32]map[rowset.ID]*node
}

// walk reads the graph of some rows. When it locks, each level is read by a statement later than the
// one that locked its parents: only then can no child be committed unseen.
func (b *batch) walk(ctx context.Context, handles []rowset.ID, lock bool) (*graph, error) {
	g := &graph{batch: b, lock: lock, byHandle: map[uint32]map[rowset.ID]*node{}}
	for _, t := range b.Family.Members {
		g.byHandle[t.OID] = map[rowset.ID]*node{}
	}
	if err := g.readRoots(ctx, handles); err != nil {
		return nil, err
	}
	for done := 0; done < len(g.nodes); {
		level := handlesOf(g.nodes[done:])
		done = len(g.nodes)
		for _, ref := range b.Family.Follow {
			if err := g.readChildren(ctx, ref, level[ref.Parent]); err != nil {
				return nil, err
			}
		}
	}
	all := handlesOf(g.nodes)
	for _, ref := range b.Family.Within {
		if err := g.readWithin(ctx, ref, all[ref.Parent]); err != nil {
			return nil, err
		}
	}
	for _, ref := range b.Family.Outside {
		if err := g.readOutside(ctx, ref, all[ref.Parent]); err != nil {
			return nil, err
		}
	}
	return g, nil
}

func handlesOf(nodes []*node) map[uint32][]rowset.ID {
	handles := map[uint32][]rowset.ID{}
	for _, n := range nodes {
		handles[n.table.OID] = append(handles[n.table.OID], n.handle)
	}
	return handles
}

// identity selects what newNode reads: a row's handle and its digest.
func (b *batch) identity(t *catalog.Table, prefix string) string {
	return rowset.Texts(prefix, handle(t)) + ", " + rowset.Source.Digest(prefix, b.Tables[t.OID].Shape.Active())
}

func newNode(t *catalog.Table, values [][]byte) *node {
	n := &node{table: t, row: rowset.NewRow(values)}
	if n.handle = n.row.ID; t.Shape.Keyless() {
		n.row.ID = rowset.ID(n.row.Digest[:])
	}
	return n
}

func (g *graph) add(t *catalog.Table, values [][]byte) *node {
	n := newNode(t, values)
	if known := g.byHandle[t.OID][n.handle]; known != nil {
		return known
	}
	g.byHandle[t.OID][n.handle], g.nodes = n, append(g.nodes, n)
	return n
}

func (g *graph) scan(ctx context.Context, t *catalog.Table, handles []rowset.ID, sql string, each func([][]byte)) error {
	if len(handles) == 0 {
		return nil
	}
	return rowset.Scan(ctx, g.conn, sql, rowset.Arrays(handles, len(handle(t))), each)
}

func (g *graph) readRoots(ctx context.Context, handles []rowset.ID) error {
	t := g.Family.Root()
	sql := fmt.Sprintf("SELECT %s FROM %s WHERE %s AND (%s) IS TRUE",
		g.identity(t, self(t)), t.From(), rowset.Source.Match(self(t), handle(t)), g.Cutoff.Due(g.Family))
	if g.lock {
		sql += " FOR UPDATE SKIP LOCKED"
	}
	return g.scan(ctx, t, handles, sql, func(values [][]byte) { g.add(t, values).root = true })
}

// pairs is a query over the rows, as c, that reference the given rows, as p. It selects p's handle first.
func (g *graph) pairs(ref catalog.Reference, also string) string {
	parent := g.Family.Member(ref.Parent)
	return fmt.Sprintf("SELECT %s, %s FROM %s AS p JOIN %s AS c ON %s WHERE %s", rowset.Texts("p.", handle(parent)), also,
		parent.From(), ref.From(), ref.On("p.", "c."), rowset.Source.Match("p.", handle(parent)))
}

// parent finds the node whose handle leads a row of pairs, and returns the rest of the row.
func (g *graph) parent(ref catalog.Reference, values [][]byte) (*node, [][]byte) {
	width := len(handle(g.Family.Member(ref.Parent)))
	return g.byHandle[ref.Parent][rowset.NewID(values[:width])], values[width:]
}

func (g *graph) readChildren(ctx context.Context, ref catalog.Reference, parents []rowset.ID) error {
	child, free := g.Family.Member(ref.Child), "true"
	if g.lock {
		free = fmt.Sprintf("EXISTS (SELECT FROM %s AS x WHERE %s FOR UPDATE SKIP LOCKED)", child.From(), rowset.Source.SameKey("x.", "c.", handle(child)))
	}
	sql := g.pairs(ref, free+", "+g.identity(child, "c.")) + fmt.Sprintf(" LIMIT %d", maxFamilyRows+1)
	found := 0
	err := g.scan(ctx, g.Family.Member(ref.Parent), parents, sql, func(values [][]byte) {
		found++
		if p, rest := g.parent(ref, values); p != nil {
			c := g.add(child, rest[1:])
			c.stays = c.stays || rest[0][0] == 0
			c.parents, p.children = append(c.parents, p), append(p.children, c)
		}
	})
	if err == nil && max(found, len(g.nodes)) > maxFamilyRows {
		if len(g.nodes) > 1 && !g.nodes[1].root {
			g.Log.Warn("a row stays because too many rows would leave with it; give its child table a policy of its own",
				"table", g.Family.Root().Name.String(), "limit", maxFamilyRows)
		}
		return errGiveUp
	}
	return err
}

func (g *graph) readWithin(ctx context.Context, ref catalog.Reference, parents []rowset.ID) error {
	sql := g.pairs(ref, rowset.Texts("c.", handle(g.Family.Root())))
	return g.scan(ctx, g.Family.Member(ref.Parent), parents, sql, func(values [][]byte) {
		p, rest := g.parent(ref, values)
		child := rowset.NewID(rest)
		if c := g.byHandle[ref.Child][child]; p != nil && c != nil {
			c.parents = append(c.parents, p)
		} else if p != nil && (g.tally == nil || !g.tally.gone[ref.Child][child]) {
			g.block(p, ref)
		}
	})
}

func (g *graph) readOutside(ctx context.Context, ref catalog.Reference, parents []rowset.ID) error {
	parent := g.Family.Member(ref.Parent)
	sql := fmt.Sprintf("SELECT %s FROM %s AS p WHERE %s AND %s",
		rowset.Texts("p.", handle(parent)), parent.From(), rowset.Source.Match("p.", handle(parent)), referenced(ref, "p."))
	return g.scan(ctx, parent, parents, sql, func(values [][]byte) {
		if p, _ := g.parent(ref, values); p != nil {
			g.block(p, ref)
		}
	})
}

// leaving lists the rows that can go: each due row none of whose family stays, with that family.
func (g *graph) leaving() []*node {
	var staying []*node
	for _, n := range g.nodes {
		if n.stays {
			staying = append(staying, n)
		}
	}
	stuck := reach(staying, func(n *node) []*node { return n.parents })
	for _, n := range stuck {
		n.stays = true
	}
	var roots []*node
	for _, n := range g.nodes {
		if n.root && !n.stays {
			roots = append(roots, n)
		}
	}
	return reach(roots, func(n *node) []*node { return n.children })
}

func reach(from []*node, next func(*node) []*node) []*node {
	seen := make(map[*node]bool, len(from))
	for _, n := range from {
		seen[n] = true
	}
	for i := 0; i < len(from); i++ {
		for _, n := range next(from[i]) {
			if !seen[n] {
				seen[n], from = true, append(from, n)
			}
		}
	}
	return from
}
