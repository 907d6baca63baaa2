package archive_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/test/pgtest"
)

const (
	keyedTable   = `CREATE TABLE $t (id int PRIMARY KEY, v text); INSERT INTO $t VALUES (1, 'a')`
	numericTable = `CREATE TABLE $t (id numeric PRIMARY KEY, v text); INSERT INTO $t VALUES (1.0, 'a')`
	keylessTable = `CREATE TABLE $t (id int, v text); INSERT INTO $t VALUES (1, 'a'), (1, 'a')`
)

// Each case must end the same whether its changes come in one batch, one by one, or from the backlog.
func TestChangesCollapse(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct {
		table, script, want string
		target              archive.Target
	}{
		{table: keyedTable, script: "update >1,b; update >1,c; insert 2,x", want: "1,c:live 2,x:live"},
		{table: keyedTable, script: "update >1,b; delete 1,; insert 1,c; remove 1,", want: "1,b:deleted 1,c:archived"},
		{table: keyedTable, script: "remove 1,", want: "1,a:archived"},
		{table: keyedTable, script: "insert 1,b", want: "1,a:deleted 1,b:live"},
		{table: keyedTable, script: "update 1,>2,b; insert 1,c; update 2,>3,~; update >3,~", want: "1,c:live 3,b:live"},
		{table: keyedTable, script: "update >1,~; update 1,>2,~; delete 2,", want: "2,a:deleted"},
		{table: keyedTable, script: "insert 2,b; truncate; insert 2,c", want: "1,a:deleted 2,b:deleted 2,c:live"},
		{table: keyedTable, script: "insert 2,b; delete 2,; remove 1,", want: "1,a:archived", target: archive.Target{Forget: true}},
		{table: keyedTable, script: "insert 1,older; update >1,a", want: "1,a:live", target: archive.Target{Replaying: true}},
		{table: numericTable, script: "update 1.0,>1.00,~; update 1.00,>1,b", want: "1,b:live"},
		{table: numericTable, script: "delete 1.0,; insert 1.00,b; delete 1.00,; insert 1,c", want: "1,c:live 1.0,a:deleted 1.00,b:deleted"},
		{table: keylessTable, script: "delete 1,a; insert 2,b; insert 2,b; remove 2,b", want: "1,a:deleted 1,a:live 2,b:archived 2,b:live"},
		{table: keylessTable, script: "update 1,a>2,~; update 2,a>3,c; delete 1,a", want: "1,a:deleted 3,c:live"},
		{table: keylessTable, script: "truncate; insert 1,a", want: "1,a:deleted 1,a:deleted 1,a:live"},
	} {
		for way, apply := range map[string]func(archive.Target, []change.Change) bool{"at once": r.stream, "one by one": r.oneByOne, "buffered": r.buffered, "joined": r.joined} {
			c.target.Table = r.mirror(c.table)
			if !apply(c.target, r.changes(c.target.Table, c.script)) {
				t.Errorf("%s, %s: not exact", c.script, way)
			}
			r.expect(c.script+", "+way, c.target.Table, c.want)
		}
	}
}

func (r *rig) oneByOne(target archive.Target, changes []change.Change) bool {
	exact := true
	for i := range changes {
		exact = r.stream(target, changes[i:i+1]) && exact
	}
	return exact
}

func (r *rig) buffered(target archive.Target, changes []change.Change) (exact bool) {
	r.t.Helper()
	ctx := r.t.Context()
	pgtest.Must(r.t, r.commit(func(a *archive.Applier) { pgtest.Must(r.t, a.Defer(target.Table, changes)) }))
	r.do(func(tx *archive.Tx) error {
		end, err := archive.BacklogEnd(ctx, tx, target.Table)
		pgtest.Must(r.t, err)
		segment, err := tx.NextSegment(ctx, target.Table, 0, end)
		pgtest.Must(r.t, err)
		pgtest.Must(r.t, tx.KeepSegment(ctx, target.Table, segment))
		exact, err = tx.Apply(ctx, target, segment.Changes)
		pgtest.Must(r.t, err)
		return tx.KeepSegment(ctx, target.Table, archive.Segment{Seq: segment.Seq})
	})
	if end, err := archive.BacklogEnd(ctx, r.writer.Pool, target.Table); end != 0 || err != nil {
		r.t.Errorf("the backlog still ends at %d: %v", end, err)
	}
	return exact
}

// joined defers each change by itself, and expects one run to take them all.
func (r *rig) joined(target archive.Target, changes []change.Change) (exact bool) {
	r.t.Helper()
	ctx := r.t.Context()
	pgtest.Must(r.t, r.commit(func(a *archive.Applier) {
		for i := range changes {
			pgtest.Must(r.t, a.Defer(target.Table, changes[i:i+1]))
		}
	}))
	r.do(func(tx *archive.Tx) error {
		run, err := tx.NextRun(ctx, target.Table, 0, math.MaxInt64)
		pgtest.Must(r.t, err)
		exact, err = tx.Apply(ctx, target, run.Changes)
		pgtest.Must(r.t, err)
		run.Changes = nil
		return tx.KeepSegment(ctx, target.Table, run)
	})
	if end, err := archive.BacklogEnd(ctx, r.writer.Pool, target.Table); end != 0 || err != nil {
		r.t.Errorf("the backlog still ends at %d: %v", end, err)
	}
	return exact
}

func TestARunOfTheBacklogEndsWhereTheShapeChanges(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	table := r.mirror(keyedTable)
	before, after := r.changes(table, "insert 2,b; insert 3,c"), r.changes(r.mirror(numericTable), "insert 4,d")
	pgtest.Must(t, r.commit(func(a *archive.Applier) {
		pgtest.Must(t, errors.Join(a.Defer(table, before[:1]), a.Defer(table, before[1:]), a.Defer(table, after)))
	}))
	r.do(func(tx *archive.Tx) error {
		// Each run leaves all but its first change in the backlog.
		for _, want := range []int{2, 1, 1, 0} {
			run, err := tx.NextRun(ctx, table, 0, math.MaxInt64)
			if err != nil || len(run.Changes) != want {
				t.Fatalf("the run has %d changes, want %d: %v", len(run.Changes), want, err)
			}
			run.Changes = run.Changes[min(want, 1):]
			pgtest.Must(t, tx.KeepSegment(ctx, table, run))
		}
		return nil
	})
}

func TestChangesThatCallForAReconcile(t *testing.T) {
	r := newRig(t)
	keyed, keyless := r.mirror(keyedTable), r.mirror(keylessTable)
	unreadable := r.changes(keyed, "truncate")
	unreadable[0].Op = change.Unreadable
	for name, exact := range map[string]bool{
		"a truncate over a first copy":     r.stream(archive.Target{Table: keyed, Replaying: true}, r.changes(keyed, "truncate")),
		"text with no UTF-8 form":          r.stream(archive.Target{Table: keyed}, unreadable),
		"a keyless update with no old row": r.stream(archive.Target{Table: keyless}, r.changes(keyless, "update >1,b")),
	} {
		if exact {
			t.Errorf("%s passed for exact", name)
		}
	}
	r.expect("the keyed table", keyed, "1,a:live")
	pgtest.Must(t, r.commit(func(a *archive.Applier) { a.MarkForReconcile(keyed, "a test") }))
	if record, err := archive.ReadTable(t.Context(), r.writer.Pool, keyed.ID); err != nil || record.State != model.Reconciling || record.Reason != "a test" {
		t.Errorf("got %+v, %v", record, err)
	}
	r.do(func(tx *archive.Tx) error {
		if _, err := tx.Apply(t.Context(), archive.Target{Table: keyed}, r.changes(keyless, "insert 2,b")); !errors.Is(err, archive.ErrShape) {
			t.Errorf("another table's change gave %v", err)
		}
		if _, err := tx.Apply(t.Context(), archive.Target{Table: keyed}, r.changes(keyed, "insert two,b")); !errors.Is(err, archive.ErrRejected) {
			t.Errorf("a bad integer gave %v", err)
		}
		return nil
	})
}

func TestManyInsertsAreCopied(t *testing.T) {
	r := newRig(t)
	inserts := func(from int) string {
		var lines []string
		for id := from; id < from+600; id++ {
			lines = append(lines, fmt.Sprintf("insert %d,tab\tslash\\line\n", id))
		}
		return strings.Join(lines, "; ")
	}
	table := r.mirror(keyedTable)
	r.stream(archive.Target{Table: table}, r.changes(table, inserts(2)))
	r.db.Expect(`SELECT count(*) FROM app.t1 WHERE v = E'tab\tslash\\line\n'`, "600")

	// A key that is taken fails the stream's transaction, and is put right by way of the backlog.
	again := r.changes(table, inserts(601))
	err := r.commit(func(a *archive.Applier) { _, _ = a.Apply(t.Context(), archive.Target{Table: table}, again) })
	if pg.Code(err) != pg.UniqueViolation {
		t.Errorf("got %v", err)
	}
	r.buffered(archive.Target{Table: table}, again)
	r.db.Expect(`SELECT count(*), string_agg(id::text, ',') FILTER (WHERE _stow_state = 'deleted') FROM app.t1`, "1201|601")
}

func TestAKeylessRowThatMovesBetweenPartitionsIsNoHistory(t *testing.T) {
	r := newRig(t)
	table := r.mirror(`CREATE TABLE $t (id int, v text) PARTITION BY LIST (id); CREATE TABLE $t_rest PARTITION OF $t DEFAULT; INSERT INTO $t VALUES (1, 'a'), (1, 'a')`)
	r.stream(archive.Target{Table: table}, r.changes(table, "delete 1,a; delete 1,a; insert 1,a"))
	r.expect("one of two came back", table, "1,a:deleted 1,a:live")
}

// doubler computes a third column as twice the second.
type doubler struct{}

func (doubler) Inputs() []int { return []int{1} }

func (doubler) Fill(_ context.Context, rows []change.Row) error {
	for _, row := range rows {
		row[2] = slices.Concat(row[1], row[1])
	}
	return nil
}

func TestGeneratedColumnsAreComputedEvenFromValuesThatWereNotSent(t *testing.T) {
	r := newRig(t)
	table := r.mirror(`CREATE TABLE $t (id int PRIMARY KEY, v text, twice text); INSERT INTO $t VALUES (1, 'a', 'aa')`)
	sent := table
	sent.Shape.Columns = slices.Clone(table.Shape.Columns[:2])
	table.Shape.Columns[2].Computed = true
	r.stream(archive.Target{Table: table, Generator: doubler{}}, r.changes(sent, "insert 2,b; update 1,>3,~"))
	r.expect("generated", table, "2,b,bb:live 3,a,aa:live")
}

func TestBinaryValuesAreAppliedAsTheyCome(t *testing.T) {
	r := newRig(t)
	table := r.mirror(keyedTable)
	inBinary := func(script string) []change.Change {
		changes := r.changes(table, script)
		changes[0].Relation.Binary = true
		for _, c := range changes {
			for _, tuple := range []change.Tuple{c.Old, c.New} {
				if tuple != nil { // The four digits of the key make room for its four bytes.
					digits := tuple.Values()[0]
					id, _ := strconv.ParseUint(string(digits), 10, 32)
					binary.BigEndian.PutUint32(digits, uint32(id))
				}
			}
		}
		return changes
	}
	var inserts []string
	for id := 1000; id < 1600; id++ {
		inserts = append(inserts, fmt.Sprint("insert ", id, ",x"))
	}
	for _, script := range []string{strings.Join(inserts, "; "), "remove 1000,; remove 1001,", "update >1002,y"} {
		r.stream(archive.Target{Table: table}, inBinary(script))
	}
	r.db.Expect(`SELECT _stow_state, v, min(id), count(*) FROM app.t1 GROUP BY 1, 2 ORDER BY 3`, "live|a|1|1\narchived|x|1000|2\nlive|y|1002|1\nlive|x|1003|597")
}

func TestAnEmptyKeylessTableIsCopied(t *testing.T) {
	r := newRig(t)
	r.expect("after the copy", r.mirror(`CREATE TABLE $t (id int)`), "")
}

// Row 1 is inserted just before it is removed, and row 2 just after, so the result shows whether the order was kept.
func TestALargeRemovalKeepsItsPlaceAmongOtherChanges(t *testing.T) {
	r := newRig(t)
	var removal []string
	for id := 1; id <= 300; id++ {
		removal = append(removal, fmt.Sprintf("remove %d,a", id))
	}
	for _, key := range []string{", PRIMARY KEY (id)", ", PRIMARY KEY (v, id)", ""} {
		for _, apply := range []func(archive.Target, []change.Change) bool{r.stream, r.joined} {
			table := r.mirror(`CREATE TABLE $t (id int, v text` + key + `); INSERT INTO $t SELECT generate_series(2, 301), 'a'`)
			var changes []change.Change
			for n, script := range []string{"insert 1,a", strings.Join(removal, "; "), "insert 2,a; delete 301,a"} {
				for _, c := range r.changes(table, script) {
					c.LSN += uint64(n)
					changes = append(changes, c)
				}
			}
			if before, removal, after := change.CutRemoval(changes, 300); len(before) != 1 || len(removal) != 300 || len(after) != 2 {
				t.Fatalf("cut into %d, %d and %d changes", len(before), len(removal), len(after))
			}
			if !apply(archive.Target{Table: table}, changes) {
				t.Errorf("%q: the result is not exact", key)
			}
			r.db.Expect(`SELECT _stow_state, min(id), max(id), count(*) FROM `+table.View()+` GROUP BY 1 ORDER BY 2`, "archived|1|300|300\nlive|2|2|1\ndeleted|301|301|1")
		}
	}
}

func TestACopiedKeylessRowHasTheDigestThatTheArchiveComputes(t *testing.T) {
	r := newRig(t)
	table := r.mirror(`CREATE TYPE mood AS ENUM ('calm'); CREATE DOMAIN code AS varchar(9);
		CREATE TABLE $t (id int, f float8, v varchar(5), c char(4), n numeric(6, 2), j jsonb, a int[], m mood, ms mood[], d code, i interval, x xml, b bytea);
		INSERT INTO $t VALUES (1, 'NaN', 'é', 'a', 1.5, '{"a": 1}', '{1,NULL}', 'calm', '{calm}', 'x', '1 day', E'\n\n<a/>', repeat('x', 200000)::bytea);
		INSERT INTO $t (id) SELECT generate_series(2, 3000)`)
	r.db.Expect(fmt.Sprintf("SELECT count(*) FROM %s WHERE _stow_digest = %s", table.Live(), rowset.Archive.Digest("", table.Shape.Active())), "3000")
}
