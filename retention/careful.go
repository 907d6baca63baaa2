package retention

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// removeCarefully is the general path, which sorts the rows that can leave from those that cannot. It reads the rows and
// their families and verifies them against the archive. Then it locks them, reads them again and deletes those that are unchanged.
func (b *batch) removeCarefully(ctx context.Context) error {
	g, err := b.walk(ctx, handlesIn(b.candidates), false)
	if err != nil {
		return err
	}
	if err := b.verify(ctx, g); err != nil {
		return err
	}
	leaving := g.leaving()
	if b.waits = g.waitingRows(); len(leaving) == 0 {
		return nil
	}
	verified := rowsOf(leaving)
	if err := b.record(ctx, verified, g.pointersTo(leaving)); err != nil {
		return err
	}
	if err := b.takeTurn(ctx, "400ms"); err != nil {
		return err
	}
	// A wait for a table ends the pass, since no smaller batch would get past it.
	if err := b.conn.Exec(ctx, "LOCK "+pg.Join(b.Family.Members, (*catalog.Table).From)+" IN ROW EXCLUSIVE MODE").Close(); err != nil {
		return err
	}
	roots := slices.DeleteFunc(leaving, func(n *node) bool { return !n.root })
	if g, err = b.walk(ctx, handlesOf(roots)[b.Family.Root().OID], true); err != nil {
		return err
	}
	if err := b.keepChanged(ctx, g, verified); err != nil {
		return err
	}
	for done := false; !done; {
		leaving = g.leaving()
		if done, err = b.deleteAll(ctx, leaving); err != nil {
			return b.giveUpOnRow(err)
		}
	}
	b.deleted, b.gone, b.cleared = rowsOf(leaving), handlesOf(leaving)[b.Family.Root().OID], g.clearedBy(leaving)
	return b.confirm(ctx)
}

// keepChanged marks as staying the locked rows that are no longer as they were verified and recorded.
func (b *batch) keepChanged(ctx context.Context, g *graph, verified map[uint32][]rowset.Row) error {
	proofs := map[uint32]rowset.Bag{}
	for oid, rows := range verified {
		proofs[oid] = rowset.NewBag(rows)
	}
	for _, n := range g.leaving() {
		n.stays = !proofs[n.table.OID].Take(n.row)
	}
	g.keepUnrecorded(b.recorded)
	if b.Cutoff.keepLast == nil {
		return nil
	}
	surplus, err := b.surplus(ctx)
	for _, n := range g.nodes {
		n.stays = n.stays || n.root && !surplus[n.handle]
	}
	return err
}

func rowsOf(nodes []*node) map[uint32][]rowset.Row {
	rows := map[uint32][]rowset.Row{}
	for _, n := range nodes {
		rows[n.table.OID] = append(rows[n.table.OID], n.row)
	}
	return rows
}

// verify marks as staying the rows kept after a restore, and those that the archive does not hold identically.
func (b *batch) verify(ctx context.Context, g *graph) error {
	err := b.spare(g, func(oid uint32, ids []rowset.ID) (map[rowset.ID]bool, error) { return b.kept(ctx, oid, ids) })
	if err != nil {
		return err
	}
	leaving, held := g.leaving(), map[uint32]rowset.Bag{}
	for oid, rows := range rowsOf(leaving) {
		if held[oid], err = archive.Cover(ctx, b.Archive.Pool, b.Tables[oid], rows); err != nil {
			return fmt.Errorf("read the mirror of %s: %w", b.Tables[oid].Name, err)
		}
	}
	for _, n := range leaving {
		if oid := n.table.OID; !held[oid].Take(n.row) && verifying {
			n.stays, b.found.Suspects[oid] = true, append(b.found.Suspects[oid], n.row.ID)
		}
	}
	return nil
}

// spare marks as staying the rows that a restore protects, and counts the due rows that they hold.
func (b *batch) spare(g *graph, kept func(oid uint32, ids []rowset.ID) (map[rowset.ID]bool, error)) (err error) {
	leaving, protected := g.leaving(), map[uint32]map[rowset.ID]bool{}
	for oid, rows := range rowsOf(leaving) {
		if protected[oid], err = kept(oid, rowset.IDs(rows)); err != nil {
			return err
		}
	}
	restored := slices.DeleteFunc(leaving, func(n *node) bool { return !protected[n.table.OID][n.row.ID] })
	for _, n := range reach(restored, func(n *node) []*node { return n.parents }) {
		if n.stays, n.spared = true, true; n.root {
			b.found.Kept++
		}
	}
	return nil
}

// deleteAll deletes locked rows, and compares what came back. If a trigger kept or changed one, it
// undoes the statement, marks that row as staying, and reports false.
func (b *batch) deleteAll(ctx context.Context, nodes []*node) (done bool, err error) {
	if len(nodes) == 0 {
		return true, nil
	}
	if err := b.conn.Exec(ctx, "SAVEPOINT deleting").Close(); err != nil {
		return false, err
	}
	sql, params := b.deleteSQL(handlesOf(nodes))
	returned := map[uint32]rowset.Bag{}
	for _, t := range b.Family.Members {
		returned[t.OID] = rowset.Bag{}
	}
	count := 0
	err = rowset.Scan(ctx, b.conn, sql, params, func(values [][]byte) {
		returned[binary.BigEndian.Uint32(values[0])][rowset.Row{Digest: rowset.Digest(values[1])}]++
		count++
	})
	if err != nil {
		return false, err
	}
	done = true
	for _, n := range nodes {
		if !returned[n.table.OID].Take(rowset.Row{Digest: n.row.Digest}) {
			n.stays, done = true, false
		}
	}
	if !done {
		if err := b.conn.Exec(ctx, "ROLLBACK TO deleting").Close(); err != nil {
			return false, err
		}
		b.backstop, err = readCounters(ctx, b.conn) // The counters keep what was undone.
		return false, err
	}
	if count != len(nodes) {
		return false, fmt.Errorf("deleting %d verified rows of %s would have taken %d", len(nodes), b.Family.Root().Name, count)
	}
	return true, nil
}

// deleteSQL deletes from every member in one statement, children first. Foreign keys are checked at
// its end, so that tables and rows which reference each other can go, and no cascade finds anything.
func (b *batch) deleteSQL(handles map[uint32][]rowset.ID) (sql string, params [][]byte) {
	var deletes, names []string
	for _, t := range slices.Backward(b.Family.Members) {
		if ids := handles[t.OID]; len(ids) > 0 {
			match := rowset.Source.MatchFrom("t.", handle(t), len(params)+1)
			params = append(params, rowset.Arrays(ids, len(handle(t)))...)
			deletes = append(deletes, fmt.Sprintf("DELETE FROM %s AS t WHERE %s RETURNING %d::oid, %s",
				t.From(), match, t.OID, b.digest(t, "t.")))
			names = append(names, fmt.Sprintf("_stow_%d", t.OID))
		}
	}
	if len(deletes) == 1 {
		return deletes[0], params // A table with a rule cannot be deleted from inside WITH.
	}
	for i := range deletes {
		deletes[i] = names[i] + " AS (" + deletes[i] + ")"
	}
	return "WITH " + strings.Join(deletes, ", ") + " " + strings.Join(pg.Each(names, func(name string) string { return "TABLE " + name }), " UNION ALL "), params
}
