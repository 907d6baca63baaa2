package archive

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
)

// entry is the net effect of a run on one key. Its parts are applied in this order.
type entry struct {
	// key is any row that has the key.
	key change.Row
	// patch updates the row that the live table holds, except in the large values that were not resent.
	patch change.Row
	// leaves says that this row then leaves the live table, to its fate.
	leaves bool
	fate   fate
	// row is what the key holds at the end, when that is known in full.
	row change.Row
}

// goneRow is a version of a row that has left the source, and what becomes of it.
type goneRow struct {
	row  change.Row
	fate fate
}

// keyed collapses the changes of a table that has a key.
type keyed struct {
	*run
	key     []int
	index   map[string]int
	entries []entry
	// shortLived are rows that both came and went within the run.
	shortLived []goneRow
	// vacated holds the roughKey of each row that has left. It is nil for a key that has only one spelling.
	vacated map[string]bool
	scratch []byte
}

func newKeyed(r *run, events int) *keyed {
	k := &keyed{run: r, index: make(map[string]int, events), entries: make([]entry, 0, events)}
	for _, name := range r.Table.Shape.Key {
		k.key = append(k.key, slices.IndexFunc(r.active, func(c model.Column) bool { return c.Name == name }))
	}
	if slices.ContainsFunc(k.key, func(i int) bool { return !oneSpelling(r.active[i]) }) {
		k.vacated = map[string]bool{}
	}
	return k
}

// entry finds or starts the entry of a row's key. The pointer holds until the next call.
func (k *keyed) entry(row change.Row) *entry {
	k.scratch = k.scratch[:0]
	for _, i := range k.key {
		k.scratch = appendValue(k.scratch, row[i])
	}
	n, found := k.index[string(k.scratch)]
	if !found {
		n = len(k.entries)
		k.index[string(k.scratch)] = n
		k.entries = append(k.entries, entry{key: row})
	}
	return &k.entries[n]
}

func (k *keyed) add(ctx context.Context, e event) error {
	switch e.op {
	case change.Insert:
		k.insert(e.new, e.fate.lsn)
	case change.Delete:
		k.vacate(k.entry(e.old), e.fate)
	default:
		return k.update(ctx, e)
	}
	return nil
}

// insert gives a key its row. If the key is taken, a delete went unseen, and the old row is history.
func (k *keyed) insert(row change.Row, lsn uint64) {
	// Entries go by a key's bytes, so two spellings of one key must not meet in one statement.
	if len(k.vacated) > 0 && k.vacated[k.roughKey(row)] {
		k.queue()
	}
	e := k.entry(row)
	if k.Replaying {
		e.leaves, e.fate = true, fate{} // What the copy put there is this row, or a later one.
	} else {
		k.remove(e, fate{deleted, lsn})
	}
	e.row = row
}

// vacate is remove for a row whose key is then free.
func (k *keyed) vacate(e *entry, f fate) {
	if k.remove(e, f); k.vacated != nil {
		k.vacated[k.roughKey(e.key)] = true
	}
}

func (k *keyed) remove(e *entry, f fate) {
	if e.row != nil {
		if f.state != nil {
			k.shortLived = append(k.shortLived, goneRow{e.row, f})
		}
		e.row, f = nil, fate{} // The version in the live table was superseded.
	}
	if !e.leaves {
		e.leaves, e.fate = true, f
	}
}

func (k *keyed) update(ctx context.Context, ev event) error {
	before, row := ev.old, ev.new
	if before == nil {
		before = row
	}
	if k.lacksInputs(row) {
		if err := k.generateLate(ctx, before, row); err != nil {
			return err
		}
	}
	e := k.entry(before)
	whole := row.Fill(e.row) || row.Fill(e.patch)
	moved := slices.ContainsFunc(k.key, func(i int) bool { return string(before[i]) != string(row[i]) })
	switch {
	case whole && !moved:
		e.row = row
	case whole:
		k.vacate(e, fate{})
		k.insert(row, ev.fate.lsn)
	case !moved:
		e.patch = row
	default:
		k.moveInPlace(before, row, ev.fate.lsn)
	}
	return nil
}

// moveInPlace changes a row's key in the live table, which alone has the large values that were not resent.
// Another row that holds the new key there is history; the row itself, under an equal key, is not.
func (k *keyed) moveInPlace(before, row change.Row, lsn uint64) {
	other := fate{deleted, lsn}
	if k.Replaying {
		k.inexact, other = true, fate{}
	}
	k.queue()
	a := &rowArrays{rows: 1, binary: k.binary}
	taken, itself := k.match(a, func(int) change.Row { return row }), k.match(a, func(int) change.Row { return before })
	fates := a.fates(func(int) fate { return other })
	gone := fmt.Sprintf("DELETE FROM %s AS l USING %s WHERE %s AND NOT (%s) RETURNING %s, l.*", k.Table.Live(), a.from(), taken, itself, fates)
	k.pipeline.queue(k.Table.openPartitionSQL())
	k.pipeline.queue(k.Table.toCold(gone, k.Table.Shape.Columns)+"SELECT", a.params...)
	k.entry(before).patch = row
	k.queue()
}

// generateLate computes generated columns from large values that only the live table has.
func (k *keyed) generateLate(ctx context.Context, before, row change.Row) error {
	k.queue()
	if err := k.flush(ctx); err != nil {
		return err
	}
	a := &rowArrays{rows: 1, binary: k.binary}
	match := k.match(a, func(int) change.Row { return before })
	result := k.conn.ExecParams(ctx, fmt.Sprintf("SELECT %s FROM %s AS l, %s WHERE %s", pg.Names("l.", k.active), k.Table.Live(), a.from(), match),
		a.params, nil, []int16{1}, nil).Read()
	if result.Err != nil || k.binary || len(result.Rows) == 0 || !row.Fill(result.Rows[0]) {
		k.inexact = true
		return result.Err
	}
	return k.fill(ctx, []change.Row{row})
}

// match passes keys, and returns their join condition with the alias l.
func (k *keyed) match(a *rowArrays, row func(int) change.Row) string {
	return strings.Join(pg.Each(k.key, func(n int) string {
		return "l." + pg.Ident(k.active[n].Name) + " = " + a.column(k.active[n], func(i int) []byte { return row(i)[n] })
	}), " AND ")
}

func (k *keyed) queue() {
	var leaving, staying []*entry
	patches := map[string][]*entry{}
	for i := range k.entries {
		e := &k.entries[i]
		if e.patch != nil {
			sent := make([]byte, len(e.patch))
			for n, value := range e.patch {
				if !change.Unchanged(value) {
					sent[n] = 1
				}
			}
			patches[string(sent)] = append(patches[string(sent)], e)
		}
		if e.leaves {
			leaving = append(leaving, e)
		}
		if e.row != nil {
			staying = append(staying, e)
		}
	}
	for _, alike := range patches {
		k.queuePatches(alike)
	}
	k.queueLeaving(leaving)
	k.queueShortLived(k.shortLived)
	k.queueRows(staying)
	clear(k.index)
	clear(k.vacated)
	k.entries, k.shortLived = k.entries[:0], nil
}

func (k *keyed) queuePatches(entries []*entry) {
	a := &rowArrays{rows: len(entries), binary: k.binary}
	var sets []string
	for n, c := range k.active {
		if !change.Unchanged(entries[0].patch[n]) {
			sets = append(sets, pg.Ident(c.Name)+" = "+a.column(c, func(i int) []byte { return entries[i].patch[n] }))
		}
	}
	match := k.match(a, func(i int) change.Row { return entries[i].key })
	k.pipeline.queue(fmt.Sprintf("UPDATE %s AS l SET %s FROM %s WHERE %s", k.Table.Live(), strings.Join(sets, ", "), a.from(), match), a.params...)
}

func (k *keyed) queueLeaving(entries []*entry) {
	if len(entries) == 0 {
		return
	}
	a := &rowArrays{rows: len(entries), binary: k.binary}
	match := k.match(a, func(i int) change.Row { return entries[i].key })
	fates := a.fates(func(i int) fate { return entries[i].fate })
	gone := fmt.Sprintf("DELETE FROM %s AS l USING %s WHERE %s RETURNING %s, l.*", k.Table.Live(), a.from(), match, fates)
	k.pipeline.queue(k.Table.openPartitionSQL())
	k.pipeline.queue(k.Table.toCold(gone, k.Table.Shape.Columns)+"SELECT", a.params...)
}

func (k *keyed) queueRows(entries []*entry) {
	if len(entries) == 0 {
		return
	}
	a := &rowArrays{rows: len(entries), binary: k.binary}
	values := a.columns(k.active, func(i int) change.Row { return entries[i].row })
	k.pipeline.queue(k.Table.upsertSQL("SELECT "+strings.Join(values, ", ")+" FROM "+a.from()), a.params...)
}

// upsertSQL writes the rows of a query, which yields the active columns, over those with their keys.
func (t Table) upsertSQL(query string) string {
	active := t.Shape.Active()
	return fmt.Sprintf("INSERT INTO %s (%s) %s ON CONFLICT (%s) DO UPDATE SET %s",
		t.Live(), pg.Names("", active), query, pg.Names("", t.Shape.KeyColumns()),
		pg.Join(active, func(c model.Column) string { return pg.Ident(c.Name) + " = excluded." + pg.Ident(c.Name) }))
}

// named selects passed rows under their columns' names.
func (r *run) named(a *rowArrays, row func(int) change.Row) string {
	values := a.columns(r.active, row)
	for n, c := range r.active {
		values[n] += " AS " + pg.Ident(c.Name)
	}
	return strings.Join(values, ", ")
}

func (r *run) queueShortLived(shortLived []goneRow) {
	if len(shortLived) == 0 {
		return
	}
	a := &rowArrays{rows: len(shortLived), binary: r.binary}
	list := a.fates(func(i int) fate { return shortLived[i].fate }) + ", " + r.named(a, func(i int) change.Row { return shortLived[i].row })
	r.queue(r.Table.openPartitionSQL())
	r.queue(r.Table.toCold("SELECT "+list+" FROM "+a.from(), r.active)+"SELECT", a.params...)
}
