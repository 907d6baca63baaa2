package archive_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/lineage"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
	"github.com/pgstow/pgstow/test/pgtest"
)

// history is an archive whose table has two rows in each of three months. Row 2 replies to 1, and 3 to 2.
type history struct {
	*tiertest.Archive
	purge  archive.Purge
	purged int64
}

func newHistory(t *testing.T) *history {
	h := &history{Archive: tiertest.New(t, nil, "id int PRIMARY KEY, up int")}
	h.Add(tiertest.Day(1), "VALUES (1, NULL::int), (2, 1)")
	h.Add(tiertest.Day(40), "VALUES (3, 2), (4, NULL)")
	h.Add(tiertest.Day(70), "VALUES (5, NULL::int)")
	h.Add(tiertest.Day(72), "VALUES (6, NULL::int)")
	h.Table.Links = []model.Link{{Child: h.Table.ID, Parent: h.Table.ID, ChildColumns: []int{2}, ParentColumns: []int{1}}}
	h.purge = archive.Purge{Writer: h.Writer, Permit: context.Cause, Done: func(_ archive.Table, rows int64) { h.purged += rows }}
	return h
}

func (h *history) family() archive.Family {
	return archive.FamilyOf(h.Table, []archive.Table{h.Table}, func(archive.Table) bool { return true })
}

func (h *history) expect(t *testing.T, ids, partitions string) {
	t.Helper()
	h.Expect(`SELECT string_agg(id::text, ' ' ORDER BY id), (SELECT count(*) FROM pgstow.partitions) FROM app.events`, ids+"|"+partitions)
	if off, faults, err := archive.CheckLedger(t.Context(), h.Pool, h.Table); err != nil || off != 0 || int(h.purged) != 6-len(strings.Fields(ids)) {
		t.Errorf("%d rows were counted as purged, and the ledger is off by %d: %v %v", h.purged, off, faults, err)
	}
}

func TestAPurgeTakesExactlyItsRows(t *testing.T) {
	t.Parallel()
	h := newHistory(t)
	for _, step := range []struct {
		name, where     string
		before          int
		ids, partitions string
	}{
		{name: "no row", where: "false", ids: "1 2 3 4 5 6", partitions: "3"},
		{name: "NULL is not due", where: "events.up > 1", ids: "1 2 4 5 6", partitions: "3"},
		{name: "a partition whose rows all match", where: "id <= 2", ids: "4 5 6", partitions: "2"},
		{name: "a whole partition and part of the next", before: 71, ids: "6", partitions: "1"},
	} {
		if h.purge.Where = step.where; step.before != 0 {
			h.purge.Before = tiertest.Day(step.before)
			h.purge.Where = archive.ArchivedBefore(h.purge.Before)
		}
		due, err := archive.CountCold(t.Context(), h.Pool, h.Table, h.purge.Where)
		due += h.purged
		pgtest.Must(t, errors.Join(err, h.purge.Table(t.Context(), h.Table)))
		if h.expect(t, step.ids, step.partitions); due != h.purged {
			t.Errorf("%s: %d rows were counted as due, and %d purged", step.name, due, h.purged)
		}
	}
}

func TestAReaderKeepsAPartitionButNotItsRows(t *testing.T) {
	t.Parallel()
	h := newHistory(t)
	_, err := h.Connect().Exec(t.Context(), "BEGIN; TABLE app.events")
	h.purge.Where = "id <= 2"
	pgtest.Must(t, errors.Join(err, h.purge.Table(t.Context(), h.Table)))
	h.expect(t, "3 4 5 6", "3")
}

func TestAHoldIsAcknowledgedOnlyAfterThePurgeThatMissedIt(t *testing.T) {
	t.Parallel()
	h := newHistory(t)
	errHeld, acknowledged := errors.New("held"), make(chan string, 1)
	h.purge.Where = "id IN (1, 3)"
	h.purge.Permit = func(ctx context.Context) error {
		if h.purged > 0 {
			return errHeld
		}
		go func() {
			err := archive.AwaitPurges(ctx, h.Pool, "app")
			rows, _ := h.Try(`SELECT count(*) FROM app.events`)
			acknowledged <- fmt.Sprint(rows, " ", err)
		}()
		h.Await(`SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database()`, "1")
		return nil
	}
	if err := h.purge.Table(t.Context(), h.Table); !errors.Is(err, errHeld) {
		t.Fatalf("the purge ended with %v", err)
	}
	if seen := <-acknowledged; seen != "5 <nil>" {
		t.Errorf("when the hold was acknowledged, the rows and the error were %s", seen)
	}
	h.expect(t, "2 3 4 5 6", "3")
}

func TestASetWithAHeldRowIsNotPurged(t *testing.T) {
	t.Parallel()
	h, ctx := newHistory(t), t.Context()
	writer := *h.Writer
	var err error
	writer.Pool, err = lineage.Connect(ctx, h.Pool)
	pgtest.Must(t, err)
	defer writer.Pool.Close()
	h.purge.Writer = &writer
	space, err := lineage.Open(ctx, writer.Pool, lineage.Options{Tables: []lineage.Table{h.Table.Lineage()}})
	pgtest.Must(t, err)
	set, err := space.NewSet(ctx)
	pgtest.Must(t, err)
	pgtest.Must(t, set.Add(ctx, h.Table.ID, lineage.History, "id IN (2, 5)"))
	_, err = writer.Pool.Exec(ctx, "UPDATE "+set.Of(h.Table.ID)+" SET _stow_batch = 1 WHERE id = 5")
	pgtest.Must(t, err)
	if err := h.purge.Set(ctx, h.family().Tables, set, map[int32]string{h.Table.ID: "events.id = 5"}); err == nil || !strings.Contains(err.Error(), "legal hold") {
		t.Fatalf("the purge ended with %v", err)
	}
	h.expect(t, "1 3 4 5 6", "3")
}

// It uses the names that an earlier release exported.
func TestAFamilyIsChosenAndPurgedWhole(t *testing.T) {
	t.Parallel()
	h, ctx := newHistory(t), t.Context()
	pgtest.Must(t, h.Writer.Do(ctx, func(tx *archive.Tx) error {
		if err := tx.ChooseRestore(ctx, h.family(), model.Restore{Where: "id = $1", Args: []string{"2"}}); err != nil {
			return err
		}
		return errors.Join(tx.RecordRestore(ctx, h.Table, 77), tx.Keep(ctx, h.Table, []rowset.ID{"2", "3"}, model.Span{Days: 1}, 77))
	}))
	const recorded = `SELECT (SELECT string_agg(row_id::text, ' ' ORDER BY row_id) FROM pgstow.restoring), count(*) FROM pgstow.kept`
	h.Expect(recorded, "2 3|2")
	pgtest.Must(t, h.Writer.AbandonRestore(ctx, h.Table, 77))
	h.Expect(recorded, "|0")
	h.purge.Where = "id = 1"
	pgtest.Must(t, h.purge.Family(ctx, h.family()))
	h.expect(t, "4 5 6", "3")
}
