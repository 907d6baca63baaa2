package worker_test

import (
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
)

func TestReclaimFollowsARemovalAndShrinksBothDatabases(t *testing.T) {
	l := newLoneLab(t, `CREATE TABLE logs (id int, at timestamptz, body text); ALTER TABLE logs REPLICA IDENTITY FULL; CREATE INDEX ON logs (at);
		INSERT INTO logs SELECT g, aged(CASE WHEN g <= 5000 THEN 99 ELSE 1 END), repeat('x', 500) FROM generate_series(1, 10000) g`)
	l.policy("logs")
	l.expect("rows=5000", l.run("logs", model.KindArchive, model.Request{}))
	const half, megabyte = 2_000_000, 1 << 20
	dry := l.run("logs", model.KindReclaim, model.Request{DryRun: true})
	if shown := worker.Status(t.Context(), l.spec()).Tables[0]; *dry.Bytes < half || dry.ArchiveBytes < half || dry.RoomBytes == 0 || shown.ReclaimableBytes < half || shown.SourceBytes < 2*half {
		t.Fatalf("the dry run says %+v, and status %+v", dry.Detail, shown)
	}

	l.src.Exec(`UPDATE logs SET at = aged(99) WHERE id BETWEEN 5001 AND 9000`)
	l.policy("logs", func(p *model.Policy) { p.Reclaim = true })
	done, err := l.worker(1).Once(t.Context(), worker.Jobs(l.spec()))
	l.must(err)
	if len(done) != 2 || done[1].Kind != model.KindReclaim || done[1].Status != model.Succeeded || *done[1].Bytes < 2*half || done[1].ArchiveBytes < half {
		t.Fatalf("got %+v", done)
	}
	if after := worker.Status(t.Context(), l.spec()).Tables[0]; after.SourceBytes > megabyte || after.ReclaimableBytes > 0 {
		t.Errorf("status says %+v", after)
	}
	l.expect("rows=1000", l.run("logs", model.KindVerify, model.Request{}))
	l.arc.Expect(`SELECT count(*) FROM app.logs`, "10000")
	if strings.Contains(l.log(), "reconciling") {
		t.Error("reclaiming caused a reconcile")
	}
}

func TestAnIndexThatAFailedReclaimLeftIsDropped(t *testing.T) {
	l := mirrored(t, "")
	if _, err := l.src.Try(`CREATE UNIQUE INDEX CONCURRENTLY notes_pkey_ccnew ON notes ((1 / (id - id)))`); err == nil {
		t.Fatal("the index should have failed")
	}
	l.once("rows=0")
	l.src.Expect(`SELECT count(*) FROM pg_index WHERE NOT indisvalid`, "1") // It is not pgstow's.
	l.arc.Exec(`INSERT INTO pgstow.executions (source, table_name, kind, status, started_at) VALUES ('app', 'notes', 'reclaim', 'running', now())`)
	l.once("rows=0")
	l.src.Expect(`SELECT count(*) FROM pg_index WHERE NOT indisvalid`, "0")
}
