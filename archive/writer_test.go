package archive_test

import (
	"errors"
	"testing"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestOnlyTheLatestLeaseWrites(t *testing.T) {
	r := newRig(t)
	ctx, pool := t.Context(), r.writer.Pool
	for owner, want := range map[archive.Owner]error{{}: archive.ErrRunning, {ClusterID: "rig"}: archive.ErrFenced} {
		if _, err := archive.TakeLease(ctx, pool, "app", owner); !errors.Is(err, want) {
			t.Errorf("%+v got %v, not %v", owner, err, want)
		}
	}
	pgtest.Must(t, r.writer.Ping(ctx))
	next, err := archive.TakeLease(ctx, pool, "app", archive.Owner{ClusterID: "rig", Epoch: 2})
	pgtest.Must(t, err)
	defer next.Close()
	if r.writer.Ping(ctx) == nil || r.writer.Exec(ctx, "SELECT") == nil || r.commit(func(*archive.Applier) {}) == nil {
		t.Error("the old owner can still write")
	}
	pgtest.Must(t, next.Exec(ctx, "SELECT"))
}

func TestTheCheckpointMovesOnlyFromWhereItWasLeft(t *testing.T) {
	r := newRig(t)
	ctx := t.Context()
	read := func() archive.Checkpoint {
		c, err := archive.ReadCheckpoint(ctx, r.writer.Pool, "app")
		pgtest.Must(t, err)
		return c
	}
	r.do(func(tx *archive.Tx) error {
		return tx.SaveCheckpoint(ctx, archive.Checkpoint{LSN: 10, RemovalHeld: "restored"})
	})
	pgtest.Must(t, r.writer.RecordStreamError(ctx, "stuck"))
	if r.commit(func(*archive.Applier) {}) == nil || read().StreamError != "stuck" {
		t.Error("a commit from another position went through")
	}
	r.lsn = 10
	pgtest.Must(t, r.commit(func(*archive.Applier) {}))
	now := time.Now().Truncate(time.Second)
	pgtest.Must(t, r.writer.Heartbeat(ctx, 12, now))
	pgtest.Must(t, archive.Accept(ctx, r.db.URL, "app"))
	if c := read(); c.LSN != 12 || c.LastCommit != 11 || c.StreamError != "" || c.RemovalHeld != "" || !c.AppliedAt.Equal(now) {
		t.Errorf("got %+v", c)
	}
}
