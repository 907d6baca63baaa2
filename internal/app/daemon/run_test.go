package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/app/cli"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestMain(m *testing.M) { pgtest.CheckLeaks(m) }

// TestTheDaemonStopsAllThatItStarted runs in this process, so that TestMain finds any goroutine that is left.
func TestTheDaemonStopsAllThatItStarted(t *testing.T) {
	source, archive := pgtest.Source(t), pgtest.Archive(t)
	source.Exec(`CREATE TABLE t (id int PRIMARY KEY, at timestamptz); INSERT INTO t VALUES (1, '2001-01-01'), (2, now())`)
	path := filepath.Join(t.TempDir(), "pgstow.yaml")
	pgtest.Must(t, os.WriteFile(path, fmt.Appendf(nil, `{listen: "127.0.0.1:0", archive: %q, sources: [{name: app, url: %q,
		policies: [{table: t, age_column: at, archive_after: 30d, schedule: "@every 1s"}]}]}`, archive.URL, source.URL), 0o600))
	file, err := config.Load(path)
	pgtest.Must(t, err)
	log := slog.New(slog.NewTextHandler(t.Output(), nil))
	env := Env{Config: file, Log: log, Progress: cli.Lines{Log: log, Every: time.Hour}}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	ended := make(chan error, 1)
	go func() { ended <- env.Run(ctx, nil) }()

	source.Await("SELECT id FROM t", "2")
	pgtest.Must(t, env.ResetAdmin(ctx, "a new password"))
	archive.Await("SELECT actor FROM pgstow.audit WHERE action = 'user.reset_admin'", "cli")
	stop()
	pgtest.Must(t, <-ended)
}

func TestMissedTicksCountAsOneAndAPauseForgetsThem(t *testing.T) {
	policy := model.Policy{Table: "t", AgeColumn: "at", ArchiveAfter: "1d", Schedule: "0 * * * *"}
	var started []int
	var plan timetable
	for _, minute := range []int{30, 59, 60, 61, 300, 301, 400, 430, 480} {
		policy.Paused = minute == 400
		now := time.Date(2026, 1, 1, 0, minute, 0, 0, time.UTC)
		plan = plan.advance([]model.Policy{policy}, now, func(model.TableName, model.Kind) { started = append(started, minute) })
	}
	if want := []int{60, 300, 480}; !slices.Equal(started, want) {
		t.Errorf("it started at minutes %v, want %v", started, want)
	}
}
