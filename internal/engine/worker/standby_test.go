package worker_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/test/pgtest"
)

// withStandby starts a standby of the source, and puts it first in the source's URL.
func (l *lab) withStandby(settings pgtest.Settings) (primary, standby *pgtest.DB) {
	primary = l.src
	standby = primary.On(primary.Server.Standby(l.t, settings))
	both := *primary
	both.URL = strings.Replace(primary.URL, primary.Server.Addr(), standby.Server.Addr()+","+primary.Server.Addr(), 1)
	l.src = &both
	return primary, standby
}

func TestAPromotedStandbyIsFollowed(t *testing.T) {
	l := newLoneLab(t, twoDue)
	primary, standby := l.withStandby(nil)
	l.policy("notes")
	l.start()
	l.remove("notes", "rows=2")
	standby.Await(`SELECT count(*) FROM notes`, "0")
	primary.Server.Stop(t) // A walsender that we did not answer would block this.
	l.awaitAlert(model.AlertMirrorDown, "", ".")
	standby.Server.Promote(t)
	standby.Exec(`INSERT INTO notes VALUES (1, aged(99), 'c')`)
	l.arc.Await(historySQL("app.notes", "body"), "a:archived b:archived c:live")
	l.remove("notes", "rows=1")
}

// Only the slot can tell of a row that comes and goes, so that row shows whether the slot failed over.
func TestAPromotedStandbyHasTheSlotFromVersion17(t *testing.T) {
	l := newLoneLab(t, twoDue)
	l.src.Exec(`SELECT pg_create_physical_replication_slot('standby')`)
	settings, history := pgtest.Settings{"primary_slot_name": "standby", "hot_standby_feedback": "on"}, "a:archived b:archived c:archived"
	syncs := l.src.Server.Version() >= 17
	if syncs {
		settings["sync_replication_slots"], history = "on", "a:archived b:archived brief:deleted c:archived"
	}
	primary, standby := l.withStandby(settings)
	l.policy("notes")
	stop := l.start()
	l.remove("notes", "rows=2")
	if syncs {
		pgtest.Eventually(t, "the standby to have the slot", func() bool {
			primary.Exec(`SELECT pg_log_standby_snapshot()`) // The slot's restart point must pass the standby's.
			return standby.Value(`SELECT count(*) FROM pg_replication_slots WHERE synced AND NOT temporary`) == "1"
		})
	}
	stop()
	primary.Exec(`INSERT INTO notes VALUES (3, now(), 'brief'); DELETE FROM notes; INSERT INTO notes VALUES (1, aged(99), 'c')`)
	primary.Server.Stop(t)
	standby.Server.Promote(t)
	l.src = standby
	l.once("rows=1")
	l.history("app.notes", "body", history)
	if reconciled := strings.Contains(l.log(), "slot is gone"); reconciled == syncs {
		t.Errorf("reconciled: %v, although the slot failed over: %v", reconciled, syncs)
	}
}

func TestRemovalWaitsForALaggingStandby(t *testing.T) {
	l := newLoneLab(t, twoDue)
	standby := l.src.On(l.src.Server.Standby(t, pgtest.Settings{"wal_receiver_status_interval": "1s"}))
	l.policy("notes", func(p *model.Policy) { p.MaxReplicaLag = "1s" })
	l.start()
	standby.Exec(`SELECT pg_wal_replay_pause()`)
	l.src.Exec(`CREATE TABLE unreplayed ()`)
	l.src.Await(`SELECT max(replay_lag) > '1 s' FROM pg_stat_replication WHERE application_name <> 'pgstow'`, "t")
	wait := l.enqueue(model.Execution{Table: "notes", Kind: model.KindArchive})
	pgtest.Eventually(t, "the wait", func() bool { return strings.Contains(l.log(), "removal waits for a standby") })
	l.src.Expect(`SELECT count(*) FROM notes`, "2")
	standby.Exec(`SELECT pg_wal_replay_resume()`)
	l.expect("rows=2", wait())
}

func TestARowStreamedBeforeItIsVisibleIsNoDifference(t *testing.T) {
	l := newLoneLab(t, notes)
	l.policy("notes")
	l.start()
	l.arc.Await(`SELECT state FROM pgstow.mirrors`, "mirroring")
	setStandby := func(name string) {
		l.src.Exec(fmt.Sprintf(`ALTER SYSTEM SET synchronous_standby_names = '%s'`, name))
		l.src.Exec(`SELECT pg_reload_conf()`)
		l.src.Await(`SHOW synchronous_standby_names`, name)
	}
	setStandby("absent")
	committed := make(chan error, 1)
	go func() {
		_, err := l.src.Connect().Exec(t.Context(), `SET synchronous_commit = on; INSERT INTO notes VALUES (1, now(), 'waiting')`)
		committed <- err
	}()
	l.arc.Await(historySQL("app.notes", "body"), "waiting:live")
	wait := l.enqueue(model.Execution{Table: "notes", Kind: model.KindVerify, Request: model.Request{Repair: true}})
	l.arc.Await(`SELECT status <> 'queued' FROM pgstow.executions`, "t")
	setStandby("")
	l.must(<-committed)
	l.expect("rows=1", wait())
	l.history("app.notes", "body", "waiting:live")
	setStandby("*")
	l.awaitAlert(model.AlertMirrorDown, "", "synchronous standby")
	setStandby("")
}
