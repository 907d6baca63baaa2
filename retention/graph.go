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
	// spared marks a row that stays for a restore.
	spared bool
	// waitsFor lists the rows of the policy's table, outside this graph or in it, that reference this one.
	waitsFor []rowset.ID
}

// graph is some due rows, all that would leave with them, and what holds any of them back.
type graph struct {
	*batch
	// lock tells whether rows are locked as they are found.
	lock     bool
	nodes    []*node
	byHandle map[uint32]map[rowset.ID]*node
	pointers []pointer
	// links is kept in a preview, which counts rows by key.
	links []link
}

// link is a child row that leaves with a parent row by a key.
type link struct {
	key           string
	parent, child *node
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
	for _, ref := range b.blocking() {
		if err := g.readOutside(ctx, ref, all[ref.Parent]); err != nil {
			return nil, err
		}
	}
	for i, ref := range b.Family.Unlink {
		if err := g.readPointers(ctx, &b.Family.Unlink[i], all[ref.Parent]); err != nil {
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
	return rowset.Texts(prefix, handle(t)) + ", " + b.digest(t, prefix)
}

func (b *batch) digest(t *catalog.Table, prefix string) string {
	return rowset.Source.Digest(prefix, b.Tables[t.OID].Shape.Active())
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
	child := g.Family.Member(ref.Child)
	sql := g.pairs(ref, g.free(child)+", "+g.identity(child, "c.")) + fmt.Sprintf(" LIMIT %d", maxFamilyRows+1)
	found := 0
	err := g.scan(ctx, g.Family.Member(ref.Parent), parents, sql, func(values [][]byte) {
		found++
		p, rest := g.parent(ref, values)
		if p == nil {
			return
		}
		c := g.add(child, rest[1:])
		c.stays = c.stays || rest[0][0] == 0
		c.parents, p.children = append(c.parents, p), append(p.children, c)
		if g.tally != nil {
			g.links = append(g.links, link{referenceID(ref), p, c})
		}
	})
	if err != nil {
		return err
	}
	return g.checkSize(found)
}

// free is an expression that locks the row c, if the graph locks, and is false if another transaction has it.
func (g *graph) free(t *catalog.Table) string {
	if !g.lock {
		return "true"
	}
	return fmt.Sprintf("EXISTS (SELECT FROM %s AS x WHERE %s FOR UPDATE SKIP LOCKED)", t.From(), rowset.Source.SameKey("x.", "c.", handle(t)))
}

// checkSize gives up on a graph that has grown too large, or whose last query was cut short.
func (g *graph) checkSize(found int) error {
	if max(found, len(g.nodes)+len(g.pointers)) <= maxFamilyRows {
		return nil
	}
	if len(g.candidates) == 1 {
		g.note("a row stays because over %d rows would leave or change with it: give its child table a policy of its own", maxFamilyRows)
	}
	return errGiveUp
}

func (g *graph) readWithin(ctx context.Context, ref catalog.Reference, parents []rowset.ID) error {
	sql := g.pairs(ref, rowset.Texts("c.", handle(g.Family.Root())))
	return g.scan(ctx, g.Family.Member(ref.Parent), parents, sql, func(values [][]byte) {
		p, rest := g.parent(ref, values)
		child := rowset.NewID(rest)
		if p == nil || g.tally != nil && g.tally.gone[ref.Child][child] {
			return
		}
		p.waitsFor = append(p.waitsFor, child)
		if c := g.byHandle[ref.Child][child]; c != nil {
			c.parents = append(c.parents, p)
		} else {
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
