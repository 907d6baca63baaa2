package cli

import (
	"fmt"
	"io"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/pgstow/pgstow/internal/core/model"
)

func rowCount(rows int64) string {
	return humanize.Comma(rows) + " " + english.PluralWord(int(min(rows, 2)), "row", "")
}

// Summary ends a run of the policies: what left, what stayed and why, and the next step.
func Summary(w io.Writer, executions []model.Execution) {
	if len(executions) == 0 {
		return
	}
	dry, moved := executions[0].DryRun, map[model.Kind]int64{}
	for _, e := range executions {
		moved[e.Kind] += e.Rows
		for _, rows := range e.Children {
			moved[e.Kind] += rows
		}
	}
	fmt.Fprintln(w)
	paragraph(w, "", "%s %s the source.", rowCount(moved[model.KindArchive]), choose(dry, "would leave", "left"))
	if rows := moved[model.KindPurge]; rows > 0 {
		paragraph(w, "", "%s %s the archive for good.", rowCount(rows), choose(dry, "would leave", "left"))
	}
	if rows := moved[model.KindTier]; rows > 0 {
		paragraph(w, "", "%s %s to the object store.", rowCount(rows), choose(dry, "would move", "moved"))
	}
	var blocked, held, failed bool
	for _, e := range executions {
		blocked, held, failed = blocked || e.Blocked > 0, held || e.Status == model.Held, failed || Failed(e)
		if e.Blocked > 0 {
			paragraph(w, "", "%s of %s.%s %s though due: referenced by other rows, locked, or refused by a trigger.",
				rowCount(e.Blocked), e.Source, e.Table, choose(dry, "would stay", "stayed"))
		}
	}
	paragraph(w, "", "Next: %s", nextStep(dry, blocked, held, failed))
}

func nextStep(dry, blocked, held, failed bool) string {
	switch {
	case failed:
		return "put right what failed and run it again; no row was lost."
	case dry:
		return "`pgstow once` does it."
	case blocked:
		return "`pgstow check` names each key that holds rows back, and the line that would let them go."
	case held:
		return "what is held goes on by itself at the first run after its reason has ended."
	}
	return "`pgstow run` keeps this up on schedule. Between runs the replication slot keeps WAL on the source."
}

// Failed reports whether an execution ended without doing its work, and not because it was held.
func Failed(e model.Execution) bool { return e.Status == model.Failed || e.Status == model.Cancelled }
