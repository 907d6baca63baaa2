package worker_test

import (
	"errors"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestAGapInTheStreamIsMadeGood(t *testing.T) {
	for reason, cause := range map[string]func(*lab){
		"slot is gone": (*lab).loseSlot,
		"someone else advanced": func(l *lab) {
			l.src.Await(`SELECT bool_or(active) FROM pg_replication_slots WHERE database = current_database()`, "f")
			l.src.Exec(`SELECT pg_replication_slot_advance(slot_name, pg_current_wal_flush_lsn()) FROM pg_replication_slots WHERE database = current_database()`)
		},
	} {
		t.Run(reason, func(t *testing.T) {
			l := mirrored(t, `INSERT INTO notes VALUES (3, aged(1), 'gone')`)
			l.policy("notes", func(p *model.Policy) { p.OnSourceDelete = model.Forget })
			l.src.Exec(`UPDATE notes SET body = 'edited' WHERE id = 2; DELETE FROM notes WHERE id = 3; INSERT INTO notes VALUES (4, aged(99), 'new')`)
			cause(l)
			l.once("rows=1")
			l.matches(l.log(), reason)
			l.history("app.notes", "body", "edited:live gone:deleted new:archived old:archived")
		})
	}
}

func TestAnInvalidatedSlotIsReplaced(t *testing.T) {
	t.Parallel()
	l := labOn(t, pgtest.SourceServer(t, pgtest.Settings{"max_slot_wal_keep_size": "1MB"}).Database(t), pgtest.Archive(t), twoDue)
	l.policy("notes")
	l.once("rows=2")
	pgtest.Eventually(t, "the slot's invalidation", func() bool {
		l.src.Exec(`INSERT INTO notes VALUES (3, now(), 'c') ON CONFLICT DO NOTHING; SELECT pg_switch_wal()`)
		l.src.Exec(`CHECKPOINT`)
		return l.src.Value(`SELECT wal_status FROM pg_replication_slots`) == "lost"
	})
	l.once("rows=0")
	l.matches(l.log(), "slot was invalidated")
}

func TestASourceRestoredToAnEarlierTime(t *testing.T) {
	l := newLoneLab(t, twoDue)
	l.policy("notes", paused)
	l.once("rows=0 held.*")
	backup := l.src.Server.Clone(t)
	l.src.Exec(`INSERT INTO notes VALUES (3, now(), 'lost'); CREATE TABLE filler AS SELECT generate_series(1, 50000)`)
	l.policy("notes")
	l.once("rows=2")
	l.src = l.src.On(backup)
	l.remove("notes", "rows=0 held: the source was restored to an earlier time: .*pgstow accept.*")
	l.history("app.notes", "body", "a:live b:live lost:deleted")
	l.must(worker.Accept(t.Context(), l.spec()))
	l.once("rows=2")
	l.history("app.notes", "body", "a:archived b:archived lost:deleted")
}

func TestAnArchiveRestoredFromAnOlderBackup(t *testing.T) {
	t.Parallel()
	l := labOn(t, pgtest.Source(t), pgtest.ArchiveServer(t, nil).Database(t), twoDue)
	l.policy("notes", paused)
	l.once("rows=0 held.*")
	backup := l.arc.Server.Clone(t)
	l.policy("notes")
	l.once("rows=2")
	l.arc = l.arc.On(backup)
	l.src.Exec(`INSERT INTO notes VALUES (3, aged(99), 'c')`)
	l.once("rows=0 held: the archive was restored from an older backup: rows that left the source after 20.* may be missing.*")
	l.must(worker.Accept(t.Context(), l.spec()))
	l.once("rows=1")
}

func TestAnotherDatabaseUnderTheSameName(t *testing.T) {
	l := mirrored(t, "")
	archive := l.arc
	l.arc = pgtest.Archive(t)
	l.refused("belongs to another archive")
	l.arc, l.src = archive, pgtest.Source(t)
	l.src.Exec(notes + `INSERT INTO notes VALUES (2, now(), 'moved')`)
	l.refused("history of another source named app")
	if _, err := l.worker(1).Once(t.Context(), nil); err == nil {
		t.Fatal("the stranger was mirrored")
	}
	l.must(worker.Accept(t.Context(), l.spec()))
	l.once("rows=0")
	l.history("app.notes", "body", "moved:live old:archived")
}

func TestAnAbsentArchiveRaisesAlertsAndDeletesNothing(t *testing.T) {
	t.Parallel()
	l := labOn(t, pgtest.SourceServer(t, pgtest.Settings{"max_slot_wal_keep_size": "64MB"}).Database(t), pgtest.ArchiveServer(t, nil).Database(t), twoDue)
	l.policy("notes")
	l.start()
	l.arc.Await(`SELECT state FROM pgstow.mirrors`, "mirroring")
	l.arc.Server.Crash(t)
	if _, err := l.worker(1).Once(t.Context(), worker.Jobs(l.spec())); err == nil {
		t.Fatal("once succeeded without an archive")
	}
	for n := range 3 {
		l.src.Exec(`INSERT INTO notes VALUES ($1, now()) RETURNING pg_switch_wal()`, 10+n)
	}
	l.awaitAlert(model.AlertWALHeld, "", "MiB of WAL")
	l.src.Expect(`SELECT count(*) FROM notes`, "5")
	l.src.Exec(`ALTER TABLE notes REPLICA IDENTITY NOTHING`)
	l.src.Await(`SELECT count(*) FROM pg_publication_rel`, "0")
	l.src.Exec(`ALTER TABLE notes REPLICA IDENTITY DEFAULT`)
	l.arc.Server.Start(t)
	l.remove("notes", "rows=2")
}

func TestAFullArchiveRaisesAnAlertAndDeletesNothing(t *testing.T) {
	l := newLab(t, twoDue)
	l.policy("notes")
	l.start()
	l.arc.Await(`SELECT state FROM pgstow.mirrors`, "mirroring")
	// A full disk fails the writes and leaves the reads.
	l.arc.Exec(`
		CREATE FUNCTION public.full_disk() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE disk_full USING MESSAGE = 'No space left on device'; END $$;
		CREATE TRIGGER full_disk BEFORE INSERT ON pgstow.batches EXECUTE FUNCTION public.full_disk()`)
	l.remove("notes", "rows=0 failed: .*No space left on device.*")
	l.arc.Exec(`CREATE TRIGGER full_disk BEFORE UPDATE ON pgstow.sources EXECUTE FUNCTION public.full_disk()`)
	l.src.Exec(`INSERT INTO notes VALUES (3, aged(99), 'c')`)
	l.awaitAlert(model.AlertMirrorDown, "", "No space left on device")
	l.src.Expect(`SELECT count(*) FROM notes`, "3")
	l.arc.Exec(`DROP FUNCTION public.full_disk CASCADE`)
	l.arc.Await(historySQL("app.notes", "body"), "a:live b:live c:live")
	l.remove("notes", "rows=3")
}

func TestANewOwnerFencesOneThatFrozeMidBatch(t *testing.T) {
	l := newLab(t, twoDue)
	l.policy("notes", paused)
	l.once("rows=0 held.*")
	l.policy("notes")
	frozen, untier, ended := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	l.midBatch(func() {
		l.locked(func() { l.onConfirm = nil })
		close(frozen)
		<-untier
	})
	l.enqueue(model.Execution{Table: "notes", Kind: model.KindArchive})
	go func() { ended <- l.worker(1).Run(t.Context()) }()
	<-frozen
	_, err := l.worker(2).Once(t.Context(), nil)
	l.must(err)
	close(untier)
	if err := <-ended; !errors.Is(err, worker.ErrFenced) {
		t.Fatalf("the old owner ended with %v", err)
	}
	l.src.Expect(`SELECT count(*) FROM notes`, "2")
	l.arc.Expect(`SELECT count(*) FROM pgstow.batches`, "0")
}
