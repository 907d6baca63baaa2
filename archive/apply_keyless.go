package archive

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// keyless collapses the changes of a table whose rows are told apart only by content. Its live
// table stores each row's digest in the indexed column _stow_digest, so a delete is one probe.
type keyless struct {
	*run
	// added holds new rows, nil where one has gone again; index finds them by content, up to indexed.
	added   []change.Row
	index   map[string][]int
	indexed int
	// leaving are copies to take from the live table; shortLived, rows that both came and went within the run.
	leaving, shortLived []goneRow
}

func newKeyless(r *run) *keyless { return &keyless{run: r, index: map[string][]int{}} }

func content(row change.Row) string {
	var all []byte
	for _, value := range row {
		all = appendValue(all, value)
	}
	return string(all)
}

// forgetMoves makes no history of a row that one transaction deletes and inserts again unchanged,
// which is how rows move from one partition to another.
func forgetMoves(events []event) {
	type place struct {
		lsn     uint64
		content string
	}
	deletes := map[place][]int{}
	for i, e := range events {
		if e.op == change.Delete && e.old != nil && bytes.Equal(e.fate.state, deleted) {
			at := place{e.fate.lsn, content(e.old)}
			deletes[at] = append(deletes[at], i)
		}
		if e.op != change.Insert || len(deletes) == 0 {
			continue
		}
		if at := (place{e.fate.lsn, content(e.new)}); len(deletes[at]) > 0 {
			events[deletes[at][0]].fate.state, deletes[at] = nil, deletes[at][1:]
		}
	}
}

func (k *keyless) add(_ context.Context, e event) error {
	if e.op != change.Insert && e.old == nil || slices.ContainsFunc(e.new, change.Unchanged) {
		k.inexact = true // The table had a key when this change was made.
		return nil
	}
	if e.op == change.Update {
		e.fate = fate{}
	}
	if e.old != nil {
		k.remove(e.old, e.fate)
	}
	if e.new != nil {
		k.added = append(k.added, e.new)
	}
	return nil
}

func (k *keyless) remove(row change.Row, f fate) {
	for ; k.indexed < len(k.added); k.indexed++ {
		id := content(k.added[k.indexed])
		k.index[id] = append(k.index[id], k.indexed)
	}
	id := content(row)
	copies := k.index[id]
	if len(copies) == 0 {
		k.leaving = append(k.leaving, goneRow{row, f})
		return
	}
	k.added[copies[0]], k.index[id] = nil, copies[1:]
	if f.state != nil {
		k.shortLived = append(k.shortLived, goneRow{row, f})
	}
}

func (k *keyless) queue() {
	if len(k.leaving) > 0 {
		a := &rowArrays{rows: len(k.leaving), binary: k.binary}
		list := a.fates(func(i int) fate { return k.leaving[i].fate }) + ", " + k.named(a, func(i int) change.Row { return k.leaving[i].row })
		k.pipeline.queue(k.Table.openPartitionSQL())
		k.pipeline.queue(k.Table.takeCopiesSQL(fmt.Sprintf("SELECT _stow_state, _stow_lsn, %s AS digest FROM (SELECT %s FROM %s) AS r",
			k.liveDigest(), list, a.from())), a.params...)
	}
	k.queueShortLived(k.shortLived)
	if added := slices.DeleteFunc(k.added, func(row change.Row) bool { return row == nil }); len(added) > 0 {
		a := &rowArrays{rows: len(added), binary: k.binary}
		list := k.named(a, func(i int) change.Row { return added[i] })
		k.pipeline.queue(k.Table.addCopiesSQL("SELECT "+list+" FROM "+a.from()), a.params...)
	}
	*k = *newKeyless(k.run)
}

// liveDigest is the digest under which the live table has the row r. While a new column awaits its
// reconcile, a row that has not been written since holds NULL there, whatever the source gave it.
func (k *keyless) liveDigest() string {
	whole := rowset.Archive.Digest("r.", k.active)
	if !slices.ContainsFunc(k.active, func(c model.Column) bool { return c.Unfilled }) {
		return whole
	}
	unfilled := pg.Join(k.active, func(c model.Column) string {
		if c.Unfilled {
			return "NULL::" + c.Type + " AS " + pg.Ident(c.Name)
		}
		return "r." + pg.Ident(c.Name)
	})
	return fmt.Sprintf("CASE WHEN EXISTS (SELECT FROM %s WHERE _stow_digest = %s) THEN %[2]s ELSE (SELECT %s FROM (SELECT %s) AS unfilled) END",
		k.Table.Live(), whole, rowset.Archive.Digest("unfilled.", k.active), unfilled)
}

// addCopiesSQL inserts the rows of a query, which yields the active columns by name, into a keyless table.
func (t Table) addCopiesSQL(query string) string {
	active := t.Shape.Active()
	return fmt.Sprintf("INSERT INTO %s (%s, _stow_digest) SELECT %[2]s, %s FROM (%s) AS r",
		t.Live(), pg.Names("", active), rowset.Archive.Digest("", active), query)
}

// takeCopiesSQL moves one live copy to its fate for each row of a query, which yields digest, _stow_state and _stow_lsn.
func (t Table) takeCopiesSQL(query string) string {
	return t.toCold(fmt.Sprintf(`
		DELETE FROM %[1]s AS l USING (
			SELECT copy.at, w.states[copy.n] AS state, w.lsns[copy.n] AS lsn
			FROM (SELECT digest, array_agg(_stow_state) AS states, array_agg(_stow_lsn) AS lsns FROM (%[2]s) AS wanted GROUP BY 1) AS w,
			LATERAL (SELECT ctid AS at, row_number() OVER () AS n FROM %[1]s WHERE _stow_digest = w.digest LIMIT cardinality(w.lsns)) AS copy
		) AS taken WHERE l.ctid = taken.at
		RETURNING taken.state AS _stow_state, taken.lsn AS _stow_lsn, l.*`, t.Live(), query), t.Shape.Columns) + "SELECT"
}
