package cli

import (
	"fmt"
	"io"

	"github.com/dustin/go-humanize"

	"github.com/pgstow/pgstow/internal/core/model"
)

// ListedHold is a hold, with why it can no longer be evaluated if that is so.
type ListedHold struct {
	model.Hold
	Problem string `json:"problem,omitempty"`
}

// Holds lists holds.
func Holds(w io.Writer, holds []ListedHold) {
	if len(holds) == 0 {
		line(w, "There are no holds on rows.")
		return
	}
	var rows [][]string
	for _, h := range holds {
		rows = append(rows, []string{h.Name, h.Source + "." + h.Table, h.Where, h.Reason, h.PlacedBy + " " + moment(&h.PlacedAt), moment(h.EndsAt)})
	}
	table(w, "NAME|TABLE|WHERE|REASON|PLACED|ENDS", rows)
	for _, h := range holds {
		if h.Problem != "" {
			line(w, "%s holds its whole table, because it cannot be evaluated: %s", h.Name, h.Problem)
		}
	}
}

// HeldRows shows what a hold covers.
func HeldRows(w io.Writer, covered []model.HeldRows) {
	var rows [][]string
	for _, t := range covered {
		rows = append(rows, []string{t.Table, humanize.Comma(t.Live), humanize.Comma(t.Archived)})
	}
	table(w, "TABLE|LIVE|ARCHIVED", rows)
}

// Certificate shows the record of an erasure, or what a dry run found.
func Certificate(w io.Writer, c model.Certificate, dryRun bool) {
	fmt.Fprintln(w)
	if !dryRun {
		line(w, "Erasure %s of %s.%s, asked for by %s at %s: %s", c.ID, c.Source, c.Table, c.RequestedBy, moment(&c.At),
			choose(c.Confirmed, "confirmed by a second search", "not confirmed"))
	}
	var rows [][]string
	for _, e := range c.Erased {
		rows = append(rows, []string{e.Table, string(e.Place), humanize.Comma(e.Count)})
	}
	if len(rows) == 0 {
		line(w, "Nothing in the archive %s.", choose(dryRun, "would be erased", "was erased"))
	} else {
		table(w, "TABLE|PLACE|"+choose(dryRun, "TO ERASE", "ERASED"), rows)
	}
	line(w, "Beyond pgstow's reach:")
	for _, place := range c.Beyond {
		line(w, "  %s", place)
	}
}

// governance shows a source's holds, pending purges and undone erasures.
func governance(w io.Writer, s model.SourceStatus) {
	for _, h := range s.Holds {
		paragraph(w, "", "%s: the legal hold %s %s", h.Table, h.Name, choose(h.Problem == "", "is on some rows", "holds the whole table, because it cannot be evaluated: "+h.Problem))
	}
	for _, p := range s.PendingPurges {
		rows := ""
		if p.Rows != nil {
			rows = fmt.Sprintf(", and lets %s more rows go", humanize.Comma(*p.Rows))
		}
		paragraph(w, "", "%s: pending because of purge_delay: %s; that takes effect at %s%s", choose(p.Table == "", s.Source, p.Table), p.Change, moment(&p.At), rows)
	}
	for _, e := range s.UndoneErasures {
		paragraph(w, "", "%s: restoring the archive undid the erasure by %s at %s: repeat it with `pgstow erase --redoes %s`", e.Table, e.RequestedBy, moment(&e.At), e.ID)
	}
}
