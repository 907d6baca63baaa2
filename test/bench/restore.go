package main

import (
	"fmt"
	"path/filepath"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/sandbox/daemonproc"
)

const restoredRows = 200_000

func init() {
	register(Case{Name: "restore", Lines: []Line{
		{Work: "Restoring 200,000 tiered rows, beside removing them", Measure: Rate, Of: tieredRestore,
			Beside: []Side{integerKey.removal(restoredRows)}, Target: AtLeast(0.334)},
	}})
}

// prepareTiering configures a policy under which the next run moves every archived event to a folder.
func (t *Trial) prepareTiering() {
	policy := removeEvents
	policy.TierAfter = "1s"
	t.Configure(daemonproc.Object{"rate_limit": unlimited, "object_store": model.ObjectStore{URL: "file://" + filepath.Join(t.Dir, "tier")}}, policy)
	t.Archive.Await("SELECT max(_stow_archived_at) < now() - interval '2 seconds' FROM " + archivedEvents)
}

func (t *Trial) checkTiered(rows int) {
	t.Same("rows tiered, and rows left", t.Archive.Value("SELECT sum(rows), (SELECT count(*) FROM "+archivedEvents+") FROM pgstow.tier_files"), fmt.Sprint(rows, "|0"))
}

var tieredRestore = Side{Name: "restore of tiered rows", Run: func(t *Trial) {
	rows := t.Rows(restoredRows)
	t.LoadEvents(rows)
	before := t.Source.Digest(eventColumns, "activity_events")
	t.archiveEvents(rows)
	t.prepareTiering()
	t.Once()
	t.checkTiered(rows)
	t.Time(rows, func() {
		t.Command(t.binary(), "restore", "--config", t.config.path, "--table", "activity_events", "--where", "true")
	})
	t.Same("the restored table", t.Source.Digest(eventColumns, "activity_events"), before)
	t.sameEvents(eventsView)
}}
