package archive_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/test/pgtest"
)

// sourceRows reads a table's rows on the source as a removal does.
func (r *rig) sourceRows(t archive.Table) []rowset.Row {
	r.t.Helper()
	list := rowset.Source.Digest("", t.Shape.Active())
	if !t.Shape.Keyless() {
		list = rowset.Texts("", t.Shape.KeyColumns()) + ", " + list
	}
	rows, err := rowset.Collect(r.t.Context(), r.db.Connect().PgConn(), fmt.Sprintf("SELECT %s FROM %s ORDER BY id", list, t.Name.Name), nil)
	pgtest.Must(r.t, err)
	return rows
}

func TestABatchIsOpenUntilItsDeletesArriveOrItIsRecovered(t *testing.T) {
	r := newRig(t)
	ctx, pool := t.Context(), r.writer.Pool
	for schema, want := range map[string]string{
		keyedTable + `, (2, 'b'), (3, 'c')`: "1,a:archived 2,b:archived 3,c:live",
		keylessTable + `, (3, 'c')`:         "1,a:archived 1,a:archived 3,c:live",
	} {
		table := r.mirror(schema)
		rows := r.sourceRows(table)
		covered := func() (n int) {
			copies, err := archive.Cover(ctx, pool, table, rows)
			pgtest.Must(t, err)
			for _, row := range rows {
				if copies.Take(row) {
					n++
				}
			}
			return n
		}
		if n := covered(); n != 3 {
			t.Errorf("%d of 3 rows have a copy", n)
		}
		delivered, missed := archive.Batch{TableID: table.ID, XID: 1, Rows: rows[:1]}, archive.Batch{TableID: table.ID, XID: 2, Rows: rows[1:]}
		pgtest.Must(t, r.writer.OpenBatches(ctx, []archive.Batch{delivered, missed, {TableID: table.ID, XID: 3, Rows: rows[2:]}}))
		missed.Rows = rows[1:2]
		pgtest.Must(t, r.writer.TrimBatch(ctx, missed))
		pgtest.Must(t, r.writer.TrimBatch(ctx, archive.Batch{TableID: table.ID, XID: 3}))
		if n := covered(); table.Shape.Keyless() && n != 1 {
			t.Errorf("%d copies count, though two are in open batches", n)
		}

		r.stream(archive.Target{Table: table}, r.changes(table, "remove 1,a"))
		open, err := archive.UnclosedBatches(ctx, pool, table)
		if err != nil || len(open) != 1 || open[0].XID != 2 {
			t.Fatalf("the open batches are %v, %v", open, err)
		}
		open[0].Rows, err = archive.BatchRows(ctx, pool, table, 2)
		pgtest.Must(t, err)
		pgtest.Must(t, r.writer.RecoverBatch(ctx, table, open[0]))
		r.expect(schema, table, want)
		r.db.Expect(`SELECT count(*) FROM pgstow.batches`, "0")
	}
}

func TestCopiesAreCountedByContentAndUpToTheNumberWanted(t *testing.T) {
	r := newRig(t)
	for _, twins := range []int{0, 1, 50} { // With many, each row is looked up by itself.
		table := r.mirror(keylessTable + `, (2, 'b'), (3, 'c')` + strings.Repeat(`, (1, 'a')`, twins))
		r.db.Exec(`UPDATE ` + table.Live() + ` SET id = 4 WHERE id = 3`)
		rows := r.sourceRows(table)
		twin, single, damaged := rows[0], rows[len(rows)-2], rows[len(rows)-1]
		copies, err := archive.CountCopies(t.Context(), r.writer.Pool, table, rowset.Bag{twin: 3, single: 2, damaged: 1})
		if err != nil || copies[twin] != min(2+twins, 3) || copies[single] != 1 || copies[damaged] != 0 {
			t.Errorf("with %d more twins: got %d, %d and %d copies: %v", twins, copies[twin], copies[single], copies[damaged], err)
		}
	}
}

func TestAPartitionMovesToHistoryUnderItsChecksum(t *testing.T) {
	r := newRig(t)
	ctx, pool, table := t.Context(), r.writer.Pool, r.mirror(keyedTable+`, (2, 'b'), (3, 'c')`)
	d := archive.Detaching{OID: 7, From: "2", To: "3", Column: table.Shape.Columns[0], Columns: table.Shape.Columns}
	pgtest.Must(t, r.writer.RecordDetaching(ctx, table, d))
	want, err := archive.PartitionChecksum(ctx, pool, table, d)
	pgtest.Must(t, err)
	r.db.Expect(rowset.Source.Checksum(d.Columns, "FROM t1 WHERE id = 2"), "1|"+want)
	r.do(func(tx *archive.Tx) error {
		_, _, err := tx.MovePartition(ctx, table, d)
		return err
	})
	r.expect("moved", table, "1,a:live 2,b:archived 3,c:live")
	if intents, err := archive.Detachings(ctx, pool, table); err != nil || len(intents) != 1 || intents[0].Checksum != want {
		t.Errorf("got %v, %v", intents, err)
	}
	pgtest.Must(t, r.writer.ForgetDetaching(ctx, table, d))
	r.db.Expect(`SELECT count(*) FROM pgstow.detaching`, "0")
}

// linked makes a parent with the archived rows 1 and 2, and a child with one archived row for each.
func (r *rig) linked() archive.Family {
	r.t.Helper()
	parent, child := r.mirror(keyedTable+`, (2, 'b')`), r.mirror(`CREATE TABLE $t (id int PRIMARY KEY, parent int); INSERT INTO $t VALUES (10, 1), (20, 2)`)
	pgtest.Must(r.t, r.commit(func(a *archive.Applier) {
		for table, script := range map[*archive.Table]string{&parent: "remove 1,; remove 2,", &child: "remove 10,; remove 20,"} {
			_, err := a.Apply(r.t.Context(), archive.Target{Table: *table}, r.changes(*table, script))
			pgtest.Must(r.t, err)
		}
	}))
	pgtest.Must(r.t, r.writer.SaveLinks(r.t.Context(), parent.ID, []model.Link{{Child: child.ID, Parent: parent.ID, ChildColumns: []int{2}, ParentColumns: []int{1}}}))
	tables, err := archive.Tables(r.t.Context(), r.writer.Pool, "app")
	pgtest.Must(r.t, err)
	return archive.FamilyOf(tables[0], tables, func(archive.Table) bool { return true })
}

func TestAPurgeTakesWhatItIsPermittedAndKeepsTheLedger(t *testing.T) {
	r := newRig(t)
	ctx, family := t.Context(), r.linked()
	parent, child := family.Tables[0], family.Tables[1]
	var purged int64
	refusal := errors.New("not permitted")
	purge := archive.Purge{Writer: r.writer, Where: "id = 1", Permit: func(context.Context) error { return refusal }, Done: func(_ archive.Table, rows int64) { purged += rows }}
	if err := purge.Table(ctx, parent); !errors.Is(err, refusal) {
		t.Errorf("got %v", err)
	}
	r.expect("refused", parent, "1,a:archived 2,b:archived")

	purge.Permit = context.Cause
	pgtest.Must(t, purge.Family(ctx, family))
	r.expect("the parent", parent, "2,b:archived")
	r.expect("the child", child, "20,2:archived")

	// A partition that is wholly due, and that takes no more rows, is dropped.
	r.db.Exec(`UPDATE pgstow.partitions SET ends = now() WHERE table_id = $1`, parent.ID)
	purge.Before = time.Now().Add(time.Hour)
	purge.Where = archive.ArchivedBefore(purge.Before)
	if due, err := archive.CountCold(ctx, r.writer.Pool, parent, purge.Where); due != 1 || err != nil {
		t.Errorf("%d rows are due: %v", due, err)
	}
	pgtest.Must(t, errors.Join(purge.Table(ctx, parent), purge.Table(ctx, child), archive.AwaitPurges(ctx, r.writer.Pool, "app")))
	r.expect("the child", child, "")
	if r.db.Expect(`SELECT table_id FROM pgstow.partitions`, fmt.Sprint(child.ID)); purged != 4 {
		t.Errorf("%d rows were reported", purged)
	}
}

func TestARestoredRowIsHiddenWhenItArrivesAndKeptForAWhile(t *testing.T) {
	r := newRig(t)
	ctx, pool, family := t.Context(), r.writer.Pool, r.linked()
	parent, child := family.Tables[0], family.Tables[1]
	span, err := model.Age("1d").Span()
	pgtest.Must(t, err)
	r.do(func(tx *archive.Tx) error {
		pgtest.Must(t, tx.ChooseRestore(ctx, family, model.Restore{Where: "id = 2"}))
		return errors.Join(tx.RecordRestore(ctx, parent, 1), tx.RecordRestore(ctx, child, 1),
			tx.Keep(ctx, parent, []rowset.ID{"2"}, span, 1), tx.Keep(ctx, child, []rowset.ID{"20"}, span, 1))
	})
	pgtest.Must(t, r.writer.AbandonRestore(ctx, child, 1))
	inserts := r.changes(parent, "insert 2,b")
	inserts[0].Ours = true
	r.stream(archive.Target{Table: parent}, inserts)
	r.expect("restored", parent, "1,a:archived 2,b:live")
	kept, err := archive.Kept(ctx, pool, parent, []rowset.ID{"1", "2"})
	pgtest.Must(t, err)
	if childKept, err := archive.HasKept(ctx, pool, child); err != nil || childKept || kept["1"] || !kept["2"] {
		t.Errorf("kept are %v, and of the child %v: %v", kept, childKept, err)
	}
}
