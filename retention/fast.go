package retention

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// fastOrder lists a family's tables so that each comes after all its parents. It is nil for a family that the fast path
// cannot take: one with a cycle, with keys under unlink, or with triggers that could see it half deleted.
func fastOrder(f *catalog.Family) (order []*catalog.Table) {
	if len(f.Within)+len(f.Unlink) > 0 || len(f.Members) > 1 && slices.ContainsFunc(f.Members, hasDeleteTriggers) {
		return nil
	}
	placed := map[uint32]bool{}
	for len(order) < len(f.Members) {
		next := slices.IndexFunc(f.Members, func(t *catalog.Table) bool {
			return !placed[t.OID] && !slices.ContainsFunc(f.Follow, func(ref catalog.Reference) bool { return ref.Child == t.OID && !placed[ref.Parent] })
		})
		if next < 0 {
			return nil
		}
		placed[f.Members[next].OID], order = true, append(order, f.Members[next])
	}
	return order
}

func hasDeleteTriggers(t *catalog.Table) bool {
	return slices.ContainsFunc(t.Relations(), func(r catalog.Relation) bool { return len(r.DeleteTriggers) > 0 })
}

var placeColumn = model.Column{Name: "ctid", SourceBase: "tid"}

// foundByPlace reports whether a table's rows are found faster by ctid than by their key. Neighbouring integers are
// one scan of an index, but any other key costs a descent for each row. A ctid may be out of date, which the proof shows.
func foundByPlace(t *catalog.Table) bool {
	return !t.Shape.Keyless() && !t.Partitioned() && !rowset.Serial(t.Shape.KeyColumns())
}

// part is one table's rows in a batch on the fast path.
type part struct {
	*catalog.Table
	handles, places []rowset.ID
	// rows are what the DELETE must return. The archive supplies them for a table with a key.
	rows []rowset.Row
}

// match is the condition that finds the part's rows on the source, and its parameters.
func (p *part) match(prefix string) (condition string, params [][]byte) {
	if foundByPlace(p.Table) {
		return rowset.Source.Match(prefix, []model.Column{placeColumn}), rowset.Arrays(p.places, 1)
	}
	return rowset.Source.Find(prefix, handle(p.Table), p.handles)
}

// matchChildren is the condition that finds the rows which point at the part's by a key. The child has no
// alias and the parent is in a subquery, so that a declared link's where sees only the child.
func (p *part) matchChildren(ref catalog.Reference, child *catalog.Table) (condition string, params [][]byte) {
	key := p.Shape.KeyColumns()
	column, _ := child.Shape.Column(ref.ChildColumns[0])
	if rowset.Serial(key) && slices.Equal(ref.ParentColumns, p.Shape.Key) && ref.Target == 0 && (column.OID == key[0].OID || column.OID == pgtype.Int8OID) {
		// The keys are the very values to look for, and neighbouring ones are one scan of the child's index.
		condition, params = rowset.Source.Find(self(child), []model.Column{column}, p.handles)
		return condition + ref.AndWhere(), params
	}
	condition, params = p.match("_stow_p.")
	return fmt.Sprintf("EXISTS (SELECT FROM %s AS _stow_p WHERE %s AND %s)%s", p.From(), condition, ref.On("_stow_p.", self(child)), ref.AndWhere()), params
}

// removeFast is the fast path: it digests each row once on each side, and deletes each table's rows by one statement.
// It gives up on the first row that is locked, protected, referenced or different, and leaves that to removeCarefully.
func (b *batch) removeFast(ctx context.Context) error {
	parts, err := b.gather(ctx)
	if err != nil {
		return err
	}
	if err := b.verifyParts(ctx, parts); err != nil {
		return err
	}
	if err := b.takeTurn(ctx, "20ms"); err != nil {
		return err
	}
	if err := b.lockParents(ctx, parts); err != nil {
		return giveUpOnLock(err)
	}
	b.deleted = map[uint32][]rowset.Row{}
	for _, t := range slices.Backward(b.fast) {
		if err := b.deletePart(ctx, parts, parts[t.OID]); err != nil {
			return b.giveUpOnRow(err)
		}
	}
	b.gone = parts[b.Family.Root().OID].handles
	return b.confirm(ctx)
}

// gather finds the rows that would leave with the candidates.
func (b *batch) gather(ctx context.Context) (map[uint32]*part, error) {
	root := &part{Table: b.Family.Root(), handles: handlesIn(b.candidates)}
	if foundByPlace(root.Table) {
		for _, c := range b.candidates {
			root.places = append(root.places, c.place)
		}
	}
	if root.Shape.Keyless() {
		match, params := root.match("t.")
		var err error
		if root.rows, err = rowset.Collect(ctx, b.conn, fmt.Sprintf("SELECT %s FROM %s AS t WHERE %s", b.digest(root.Table, "t."), root.From(), match), params); err != nil {
			return nil, err
		} else if len(root.rows) != len(root.handles) {
			return nil, errGiveUp
		}
	}
	parts, total := map[uint32]*part{root.OID: root}, len(root.handles)
	for _, t := range b.fast[1:] {
		parts[t.OID] = &part{Table: t}
		if err := b.gatherChildren(ctx, parts, parts[t.OID]); err != nil {
			return nil, err
		}
		if total += len(parts[t.OID].handles); total > maxFamilyRows {
			return nil, errGiveUp
		}
	}
	return parts, nil
}

// keysInto lists the keys by which a table's rows leave with rows that the batch has.
func (b *batch) keysInto(parts map[uint32]*part, child *part) []catalog.Reference {
	return slices.DeleteFunc(slices.Clone(b.Family.Follow), func(ref catalog.Reference) bool {
		return ref.Child != child.OID || len(parts[ref.Parent].handles) == 0
	})
}

func (b *batch) gatherChildren(ctx context.Context, parts map[uint32]*part, child *part) error {
	width, byPlace, seen := len(handle(child.Table)), foundByPlace(child.Table), map[rowset.ID]bool{}
	list := rowset.Texts(self(child.Table), listedColumns(child.Table))
	if child.Shape.Keyless() {
		list += ", " + b.digest(child.Table, self(child.Table))
	}
	for _, ref := range b.keysInto(parts, child) {
		match, params := parts[ref.Parent].matchChildren(ref, child.Table)
		sql := fmt.Sprintf("SELECT %s FROM %s WHERE %s LIMIT %d", list, child.From(), match, maxFamilyRows+1)
		err := rowset.Scan(ctx, b.conn, sql, params, func(values [][]byte) {
			id := rowset.NewID(values[:width])
			if seen[id] {
				return
			}
			seen[id], child.handles = true, append(child.handles, id)
			if byPlace {
				child.places = append(child.places, rowset.ID(values[width]))
			} else if child.Shape.Keyless() {
				child.rows = append(child.rows, rowset.NewRow(values[width:]))
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// verifyParts checks that the archive has a copy of each row, and records the batch there.
func (b *batch) verifyParts(ctx context.Context, parts map[uint32]*part) error {
	if slices.ContainsFunc(b.fast, func(t *catalog.Table) bool { return t.Shape.Keyless() }) {
		// Identical rows share a digest. Each needs a copy of its own, which is spoken for only once its batch is recorded.
		b.recording.Lock()
		defer b.recording.Unlock()
	}
	rows := map[uint32][]rowset.Row{}
	for oid, p := range parts {
		if len(p.handles) == 0 {
			continue
		}
		if err := b.verifyPart(ctx, p); err != nil {
			return err
		}
		if kept, err := b.kept(ctx, oid, rowset.IDs(p.rows)); err != nil {
			return err
		} else if len(kept) > 0 {
			return errGiveUp
		}
		rows[oid] = p.rows
	}
	return b.record(ctx, rows, nil)
}

func (b *batch) verifyPart(ctx context.Context, p *part) (err error) {
	var whole bool
	if p.Shape.Keyless() {
		var copies rowset.Bag
		copies, err = archive.Cover(ctx, b.Archive.Pool, b.Tables[p.OID], p.rows)
		whole = !slices.ContainsFunc(p.rows, func(row rowset.Row) bool { return !copies.Take(row) })
	} else {
		p.rows, err = archive.Lookup(ctx, b.Archive.Pool, b.Tables[p.OID], p.handles)
		whole = len(p.rows) == len(p.handles)
	}
	if err != nil {
		return fmt.Errorf("read the mirror of %s: %w", p.Name, err)
	}
	if !whole && verifying {
		return errGiveUp
	}
	return nil
}

// lockParents locks the rows that other rows could point at, from the top down. Later statements then see every such row.
func (b *batch) lockParents(ctx context.Context, parts map[uint32]*part) error {
	for _, t := range b.fast {
		p := parts[t.OID]
		pointedAt := slices.ContainsFunc(b.Family.References(), func(ref catalog.Reference) bool { return ref.Parent == t.OID })
		if len(p.handles) == 0 || !pointedAt && (t != b.Family.Root() || b.Cutoff.keepLast == nil) {
			continue
		}
		match, params := p.match("p.")
		sql := fmt.Sprintf("SELECT WHERE (SELECT count(*) FROM (SELECT FROM %s AS p WHERE %s FOR UPDATE) AS locked) <> %d", t.From(), match, len(p.handles))
		if err := b.expectNone(ctx, sql, params); err != nil {
			return err
		}
		for _, ref := range b.blocking() {
			if ref.Parent != t.OID {
				continue
			}
			if err := b.expectNone(ctx, fmt.Sprintf("SELECT FROM %s AS p WHERE %s AND %s", t.From(), match, referenced(ref, "p.")), params); err != nil {
				return err
			}
		}
	}
	if b.Cutoff.keepLast == nil {
		return nil
	}
	surplus, err := b.surplus(ctx)
	if err == nil && slices.ContainsFunc(b.candidates, func(c candidate) bool { return !surplus[c.handle] }) {
		return errGiveUp
	}
	return err
}

// expectNone gives up if a query has a row.
func (b *batch) expectNone(ctx context.Context, sql string, params [][]byte) error {
	found := false
	if err := rowset.Scan(ctx, b.conn, sql, params, func([][]byte) { found = true }); err != nil || !found {
		return err
	}
	return errGiveUp
}

// deletePart deletes one table's rows, and compares what came back with what was verified. Children are deleted by their
// link and not by their keys, so that one which has come since is returned too, and no cascade finds anything.
func (b *batch) deletePart(ctx context.Context, parts map[uint32]*part, p *part) error {
	var deleted []rowset.Row
	collect := func(values [][]byte) { deleted = append(deleted, rowset.NewRow(values)) }
	prefix := self(p.Table)
	returning := " RETURNING " + b.digest(p.Table, prefix)
	if !p.Shape.Keyless() {
		returning = " RETURNING " + b.identity(p.Table, prefix)
	}
	if p.Table == b.Family.Root() {
		match, params := p.match(prefix)
		// IS TRUE keeps the planner off the age index: the keys are the short way.
		sql := fmt.Sprintf("DELETE FROM %s WHERE %s AND (%s) IS TRUE", p.From(), match, b.Cutoff.Due(b.Family))
		if err := rowset.Scan(ctx, b.conn, sql+returning, params, collect); err != nil {
			return err
		}
	}
	for _, ref := range b.keysInto(parts, p) {
		match, params := parts[ref.Parent].matchChildren(ref, p.Table)
		if err := rowset.Scan(ctx, b.conn, "DELETE FROM "+p.From()+" WHERE "+match+returning, params, collect); err != nil {
			return err
		}
	}
	if !sameRows(deleted, p.rows) && verifying {
		return errGiveUp
	}
	b.deleted[p.OID] = deleted
	return nil
}

func sameRows(a, b []rowset.Row) bool {
	if len(a) != len(b) || slices.Equal(a, b) { // Both usually come in the key's order.
		return len(a) == len(b)
	}
	bag := rowset.NewBag(b)
	return !slices.ContainsFunc(a, func(row rowset.Row) bool { return !bag.Take(row) })
}
