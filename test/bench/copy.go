package main

import (
	"path/filepath"
	"runtime"
	"strconv"
)

func init() {
	register(Case{Name: "copy", Lines: []Line{
		{Work: "First copy, 2M rows", Measure: Rate, Of: ourCopy, Beside: []Side{nativeCopy, pgcopydbCopy}, Target: AtLeast(1.4)},
		{Work: "Peak memory, first copy", Measure: Memory, Of: ourCopy, Target: AtMost(150)},
	}})
}

// loadForCopy returns how many rows there are to copy.
func loadForCopy(t *Trial) int {
	rows := t.Rows(2_000_000)
	t.LoadEvents(rows)
	return rows + rows/100
}

var ourCopy = Side{Name: "first copy", Run: func(t *Trial) {
	rows := loadForCopy(t)
	t.Configure(nil, mirrorEvents)
	t.Time(rows, t.Once)
	t.sameEvents(eventsView)
}}

var nativeCopy = Side{Name: "a subscription's first copy", Run: func(t *Trial) {
	rows := loadForCopy(t)
	t.Archive.Exec(plainEvents)
	t.Time(rows, t.publish())
	t.sameEvents("activity_events")
}}

var pgcopydbCopy = Side{Name: "pgcopydb", Needs: []string{"pgcopydb"}, Run: func(t *Trial) {
	rows := loadForCopy(t)
	t.Source.Exec("DROP INDEX activity_events_created_at_idx") // It would build it too, and the other sides do not.
	jobs := strconv.Itoa(runtime.NumCPU())
	part := t.Source.Value("SELECT pg_relation_size('activity_events') / 1024 / " + jobs + " + 1024 || 'kB'")
	t.Time(rows, func() {
		t.Command("pgcopydb", "clone", "--source", t.Source.URL, "--target", t.Archive.URL, "--dir", filepath.Join(t.Dir, "pgcopydb"),
			"--table-jobs", jobs, "--index-jobs", jobs, "--split-tables-larger-than", part, "--skip-large-objects", "--skip-extensions")
	})
	t.sameEvents("activity_events")
}}
