package worker_test

import (
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/test/pgtest"
)

// transaction is one that a test keeps open.
type transaction struct {
	lab  *lab
	conn *pgx.Conn
}

func (l *lab) openOn(db *pgtest.DB, sql string) transaction {
	l.t.Helper()
	tx := transaction{l, db.Connect()}
	tx.exec("BEGIN; " + sql)
	return tx
}

func (l *lab) open(sql string) transaction { return l.openOn(l.src, sql) }

func (tx transaction) exec(sql string) {
	tx.lab.t.Helper()
	_, err := tx.conn.Exec(tx.lab.t.Context(), sql)
	tx.lab.must(err)
}

func (tx transaction) commit() { tx.exec("COMMIT") }

// midBatch runs do once, after a batch has been proved against the archive and before it takes its locks.
func (l *lab) midBatch(do func()) {
	once := sync.OnceFunc(do)
	l.locked(func() {
		l.onConfirm = func() error {
			if l.arc.Value(`SELECT count(*) > 0 FROM pgstow.batches`) == "t" {
				once()
			}
			return nil
		}
	})
}

func (l *lab) remove(table, pattern string) {
	l.t.Helper()
	l.expect(pattern, l.run(table, model.KindArchive, model.Request{}))
}

const twoDue = notes + `INSERT INTO notes VALUES (1, aged(99), 'a'), (2, aged(99), 'b');`

func TestACascadingChildCommittedDuringRemovalIsNotLost(t *testing.T) {
	const replies = `CREATE TABLE replies (id int PRIMARY KEY, note int REFERENCES notes ON DELETE CASCADE);`
	for name, c := range map[string]struct {
		schema, meanwhile string
		family            bool
	}{
		"outside the family":  {replies, `INSERT INTO replies VALUES (1, 1)`, false},
		"inside the family":   {replies, `INSERT INTO replies VALUES (1, 1)`, true},
		"under a new key too": {"", replies + `INSERT INTO replies VALUES (1, 1)`, false},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t, twoDue+c.schema)
			l.policy("notes", func(p *model.Policy) { p.Children.All = c.family })
			l.midBatch(func() { l.src.Exec(c.meanwhile) })
			if c.family { // The batch is tried again, and the child leaves with its parent once it is verified.
				l.remove("notes", "rows=2")
				l.history("app.replies", "id", "1:archived")
				return
			}
			l.remove("notes", "rows=1 blocked=1")
			l.src.Expect(`SELECT count(*) FROM replies JOIN notes ON notes.id = note`, "1")
		})
	}
}

func TestLockedRowsAreSkipped(t *testing.T) {
	l := newLoneLab(t, twoDue+shop)
	l.policy("notes")
	l.policy("orders", allChildren)
	l.start()
	l.arc.Await(`SELECT count(*) FROM pgstow.mirrors WHERE state = 'mirroring'`, "4")
	tx := l.open(`SELECT FROM notes WHERE id = 1 FOR UPDATE; INSERT INTO lines VALUES (1, 3); SELECT FROM parcels WHERE order_id = 2 FOR UPDATE`)
	l.remove("notes", "rows=1 blocked=1")
	l.remove("orders", "rows=3 blocked=2")
	tx.commit()
	l.remove("orders", "rows=2")
	l.history("app.lines WHERE order_id = 1", "n", "1:archived 2:archived 3:archived")
}

func TestARowMadeYoungDuringRemovalStays(t *testing.T) {
	l := newLab(t, twoDue)
	l.policy("notes")
	l.midBatch(func() { l.src.Exec(`UPDATE notes SET at = now() WHERE id = 1`) })
	l.remove("notes", "rows=1")
	l.history("app.notes", "id", "1:live 2:archived")
}

func TestARowEditedDuringRemovalLeavesWithItsLastValue(t *testing.T) {
	l := newLab(t, twoDue)
	l.policy("notes")
	l.midBatch(func() { l.src.Exec(`UPDATE notes SET body = 'edited' WHERE id = 1`) })
	l.remove("notes", "rows=2")
	l.history("app.notes", "body", "b:archived edited:archived")
}

func TestAColumnAddedDuringRemovalIsNotLost(t *testing.T) {
	l := newLab(t, twoDue)
	l.policy("notes")
	l.midBatch(func() { l.src.Exec(`ALTER TABLE notes ADD plan text DEFAULT 'basic'`) })
	l.remove("notes", "rows=2")
	l.history("app.notes", "plan", "basic:archived basic:archived")
}

func TestAColumnRenamedDuringRemovalFailsNothing(t *testing.T) {
	l := newLab(t, twoDue)
	l.policy("notes")
	l.midBatch(func() { l.src.Exec(`ALTER TABLE notes RENAME body TO words`) })
	l.remove("notes", "rows=2")
	l.history("app.notes", "words", "a:archived b:archived")
}

func TestARemovedRowSurvivesALostSlotAndAReusedKey(t *testing.T) {
	for name, identity := range map[string]string{"keyed": "", "keyless": `ALTER TABLE notes DROP CONSTRAINT notes_pkey, REPLICA IDENTITY FULL`} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t, twoDue+identity)
			l.policy("notes")
			stop := l.start()
			// While the checkpoint's row is locked, the stream cannot commit the deletes.
			stall := l.openOn(l.arc, "")
			l.midBatch(func() { stall.exec(`SELECT FROM pgstow.sources FOR UPDATE`) })
			l.enqueue(model.Execution{Table: "notes", Kind: model.KindArchive})
			l.src.Await(`SELECT count(*) FROM notes`, "0")
			stop()
			l.arc.Exec(`SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`)
			stall.commit()
			l.history("app.notes", "body", "a:live b:live")
			l.loseSlot()
			l.src.Exec(`INSERT INTO notes VALUES (1, now(), 'reused')`)
			l.once("rows=0")
			l.history("app.notes", "body", "a:archived b:archived reused:live")
		})
	}
}

func TestATransactionThatSpansATablesArrival(t *testing.T) {
	l := newLoneLab(t, notes+`CREATE TABLE late (LIKE notes INCLUDING ALL); INSERT INTO late VALUES (1, aged(1), 'copied'), (4, aged(1), 'stale')`)
	l.policy("notes")
	l.start()
	tx := l.open(`INSERT INTO late VALUES (2, aged(1), 'before'); UPDATE late SET body = 'edited' WHERE id = 4`)
	l.policy("late")
	l.arc.Await(`SELECT count(*) FROM pgstow.tables`, "2")
	l.arc.Await(historySQL("app.late", "body"), "copied:live stale:live")
	l.src.Exec(`INSERT INTO notes VALUES (1, aged(99))`)
	l.remove("notes", "rows=1")
	tx.exec(`INSERT INTO late VALUES (3, aged(1), 'after')`)
	tx.commit()
	l.arc.Await(historySQL("app.late", "body"), "after:live before:live copied:live edited:live")
}
