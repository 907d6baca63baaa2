package worker_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/executions"
	"github.com/pgstow/pgstow/internal/engine/worker"
)

const notes = `CREATE TABLE notes (id int PRIMARY KEY, at timestamptz, body text);`

func TestOnlyAgedRowsLeave(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes VALUES (1, aged(400), 'a'), (2, aged(31), NULL), (3, aged(29), 'c'), (4, NULL, 'd')`)
	l.policy("notes")
	l.dryRun("rows=2")
	l.src.Expect(`SELECT count(*) FROM pg_publication`, "0")
	l.arc.Expect(`SELECT to_regnamespace('pgstow') IS NULL`, "t")
	l.once("rows=2")
	l.history("app.notes", "id", "1:archived 2:archived 3:live 4:live")
	l.arc.Expect(`SELECT pg_typeof(at), _stow_archived_at > now() - interval '1 hour' FROM app.notes WHERE id = 1`, "timestamp with time zone|t")
	l.once("rows=0")
	l.expect("rows=2", l.run("notes", model.KindVerify, model.Request{}))
	l.arc.Expect(`SELECT count(*) FROM pgstow.batches`, "0")

	status := worker.Status(t.Context(), l.spec())
	if row := status.Tables[0]; status.Error != "" || row.State != model.Mirroring || row.ArchivedRows != 2 || row.LastExecution.Kind != model.KindVerify {
		t.Fatalf("status is %+v", status)
	}
}

func TestWhereOnlyNarrows(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes VALUES (1, aged(99), 'done'), (2, aged(99), 'open'), (3, aged(1), 'void'), (4, aged(99), 'void'), (5, aged(99), NULL)`)
	l.policy("notes", func(p *model.Policy) { p.Where = "notes.body = 'done' OR body LIKE 'v%' -- either" })
	l.once("rows=2")
	l.src.Expect(`SELECT string_agg(id::text, ',' ORDER BY id) FROM notes`, "2,3,5")
}

func TestAgesOfEveryKind(t *testing.T) {
	l := newLab(t, `
		CREATE TABLE wall (id int PRIMARY KEY, at timestamp);
		INSERT INTO wall SELECT h, (now() - h * interval '1 h') AT TIME ZONE 'Pacific/Honolulu' FROM unnest('{1,3}'::int[]) AS h;
		CREATE TABLE local (LIKE wall INCLUDING ALL);
		INSERT INTO local SELECT h, (now() - h * interval '1 h') AT TIME ZONE 'Asia/Tokyo' FROM unnest('{1,3}'::int[]) AS h;
		CREATE TABLE days (id int PRIMARY KEY, at date);
		INSERT INTO days VALUES (1, current_date - 28), (3, current_date - 33);
		CREATE TABLE millis (id int PRIMARY KEY, "At" bigint);
		INSERT INTO millis VALUES (1, extract(epoch FROM aged(29)) * 1000), (3, extract(epoch FROM aged(31)) * 1000)`)
	l.src.Exec(`ALTER DATABASE ` + l.src.Name + ` SET timezone = 'Asia/Tokyo'`)
	l.policy("wall", func(p *model.Policy) { p.ArchiveAfter, p.TimeZone = "2h", "Pacific/Honolulu" })
	l.policy("local", func(p *model.Policy) { p.ArchiveAfter = "2h" })
	l.policy("days")
	l.policy("millis", func(p *model.Policy) { p.AgeColumn, p.AgeUnit = "At", "ms" })
	l.once("rows=4")
	l.src.Expect(`SELECT wall.id, local.id, days.id, millis.id FROM wall, local, days, millis`, "1|1|1|1")
}

func TestDamageIsFoundAndRepaired(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes SELECT n, aged(CASE WHEN n <= 500 THEN 99 ELSE 1 END), 'n' || n FROM generate_series(1, 501) AS n`)
	l.policy("notes", paused)
	l.once("rows=0 held: the policy is paused")
	live := l.arc.Value(`SELECT live_table FROM pgstow.tables`)
	l.arc.Exec(fmt.Sprintf(`UPDATE %s SET body = 'wrong' WHERE id IN (7, 501); DELETE FROM %[1]s WHERE id = 400`, live))
	l.expect("rows=501 differences=3", l.run("notes", model.KindVerify, model.Request{}))
	l.policy("notes")
	l.expect("rows=500 repaired=2", l.run("notes", model.KindArchive, model.Request{}))
	l.arc.Expect(`SELECT count(*) FROM app.notes WHERE _stow_state = 'archived' AND body = 'n' || id`, "500")
	l.expect("rows=1 repaired=1", l.run("notes", model.KindVerify, model.Request{Repair: true}))
	l.once("rows=0")
}

func TestAReferencedRowStaysWhateverTheAction(t *testing.T) {
	l := newLab(t, notes+`
		INSERT INTO notes SELECT n, aged(99) FROM generate_series(1, 5) AS n;
		CREATE TABLE plain (note int REFERENCES notes);
		CREATE TABLE cascading (note int REFERENCES notes ON DELETE CASCADE);
		CREATE TABLE nulling (note int REFERENCES notes ON DELETE SET NULL);
		INSERT INTO plain VALUES (1); INSERT INTO cascading VALUES (2); INSERT INTO nulling VALUES (3)`)
	l.policy("notes")
	l.dryRun("rows=2 blocked=3")
	l.once("rows=2 blocked=3")
}

func TestAVetoingTriggerCannotMakeARunLoop(t *testing.T) {
	l := newLab(t, notes+`
		INSERT INTO notes VALUES (1, aged(99)), (2, aged(99));
		CREATE FUNCTION veto() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN IF OLD.id = 1 THEN RETURN NULL; END IF; RETURN OLD; END';
		CREATE TRIGGER veto BEFORE DELETE ON notes FOR EACH ROW EXECUTE FUNCTION veto()`)
	l.policy("notes")
	l.refused("allow_delete_triggers")
	l.once("rows=0 failed: .*allow_delete_triggers.*")
	l.policy("notes", func(p *model.Policy) { p.AllowDeleteTriggers = true })
	l.once("rows=1 blocked=1")
	l.arc.Expect(`SELECT count(*) FROM pgstow.batches`, "0")
}

func TestNothingLeavesWithoutLeave(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes VALUES (1, aged(99))`)
	l.policy("notes", func(p *model.Policy) { p.Hold = true })
	l.once("rows=0 held: .*legal hold")
	later := time.Now().UTC().Add(3 * time.Hour)
	l.policy("notes", func(p *model.Policy) {
		p.Window, p.TimeZone = later.Format("15:04")+"-"+later.Add(time.Hour).Format("15:04"), "UTC"
	})
	l.once("rows=0 held: .*window.*")
	l.policy("notes")
	l.onConfirm = func() error { return errors.New("no quorum") }
	l.once("rows=0 held: .*no quorum")
}

func TestAHoldStopsTheNextBatch(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes SELECT n, aged(99) FROM generate_series(1, 50) AS n`)
	tens := func(p *model.Policy) { p.BatchRows = 10 }
	l.policy("notes", tens)
	l.onConfirm = func() error {
		if l.src.Value(`SELECT count(*) FROM notes`) == "30" {
			l.policy("notes", tens, func(p *model.Policy) { p.Hold = true })
		}
		return nil
	}
	l.once("rows=20 held: .*legal hold")
}

func TestARateLimitedRemovalCanBeCancelled(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes SELECT n, aged(99) FROM generate_series(1, 5000) AS n`)
	l.policy("notes", func(p *model.Policy) { p.MaxRowsPerSecond = 8 })
	l.start()
	wait := l.enqueue(model.Execution{Table: "notes", Kind: model.KindArchive})
	l.arc.Await(`SELECT rows > 0 AND status = 'running' FROM pgstow.executions`, "t")
	_, err := executions.Cancel(t.Context(), l.arc.Connect(), 1)
	l.must(err)
	e := wait()
	l.expect(`rows=\d{1,3} cancelled: `, e)
	l.arc.Await(`SELECT count(*) FROM app.notes WHERE _stow_state = 'archived'`, fmt.Sprint(e.Rows))
}

func TestAnOwnerWithReplicationIsEnough(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes VALUES (1, aged(99)), (2, aged(1)); CREATE TABLE hidden (LIKE notes INCLUDING ALL)`)
	l.role = l.src.Name + "_owner"
	l.src.Exec(fmt.Sprintf(`CREATE ROLE %s LOGIN`, l.role))
	l.policy("notes")
	l.refused(`(?s)ALTER ROLE .* REPLICATION.*GRANT CREATE ON DATABASE.*does not own notes`)
	l.src.Exec(fmt.Sprintf(`ALTER ROLE %s REPLICATION; GRANT CREATE ON DATABASE %s TO %[1]s; ALTER TABLE notes OWNER TO %[1]s;
		ALTER TABLE hidden OWNER TO %[1]s, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`, l.role, l.src.Name))
	l.refused("^$")
	l.once("rows=1")
	l.policy("hidden")
	l.refused("row security on hidden")
}

func TestTeardownLeavesNothingOnTheSource(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes VALUES (1, aged(99)), (2, aged(1))`)
	l.policy("notes")
	stop := l.start()
	l.expect("rows=1", l.run("notes", model.KindArchive, model.Request{}))
	if err := worker.Teardown(t.Context(), l.spec()); !errors.Is(err, worker.ErrRunning) {
		t.Fatalf("beside a running worker, teardown gave %v", err)
	}
	stop()
	l.src.Exec(`INSERT INTO notes VALUES (3, aged(1))`)
	l.must(worker.Teardown(t.Context(), l.spec()))
	l.src.Expect(`SELECT (SELECT count(*) FROM pg_replication_slots WHERE database = current_database()), count(*) FROM pg_publication`, "0|0")
	l.history("app.notes", "id", "1:archived 2:live 3:live")
	l.src.Exec(`DELETE FROM notes WHERE id = 2`)
	l.once("rows=0")
	l.history("app.notes", "id", "1:archived 2:deleted 3:live")
}
