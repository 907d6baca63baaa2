package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"github.com/pgstow/pgstow/internal/core/model"
)

func seconds(s float64) string {
	return time.Duration(s * float64(time.Second)).Round(100 * time.Millisecond).String()
}

func choose(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

// Status shows each source and its tables.
func Status(w io.Writer, sources []model.SourceStatus) {
	if len(sources) == 0 {
		line(w, "There are no sources.")
	}
	for i, s := range sources {
		if i > 0 {
			fmt.Fprintln(w)
		}
		paragraph(w, "", "Source %s: %s, WAL held %s, lag %s (%s)",
			s.Source, choose(s.Running, "running", "not running"), size(s.WALHeldBytes), seconds(s.LagSeconds), size(s.LagBytes))
		if !s.Running && s.Error == "" {
			paragraph(w, "  ", "Nothing is running for this source, so nothing is mirrored or removed. Start `pgstow run`, or run `pgstow once`.")
		}
		if s.RemovalHeld != "" {
			paragraph(w, "  ", "Removal has stopped: %s", s.RemovalHeld)
		}
		tables(w, s)
		governance(w, s)
	}
}

const (
	statusLayout = "%-*s %-11s %14s %9s %15s"
	// nameWidth is what statusLayout leaves of a line. A longer name gets a line of its own.
	nameWidth = width - 53
)

func tables(w io.Writer, s model.SourceStatus) {
	if len(s.Tables) == 0 {
		return
	}
	names := len("TABLE")
	for _, t := range s.Tables {
		names = max(names, min(utf8.RuneCountInString(t.Table), nameWidth))
	}
	fmt.Fprintln(w)
	line(w, statusLayout, names, "TABLE", "STATE", "SOURCE ROWS", "SIZE", "ARCHIVED ROWS")
	for _, t := range s.Tables {
		name, state := t.Table, string(t.State)
		if !s.Running && slices.Contains([]model.TableState{model.Mirroring, model.Copying, model.Reconciling}, t.State) {
			state = "not running"
		}
		if utf8.RuneCountInString(name) > names {
			paragraph(w, "", "%s", name)
			name = ""
		}
		line(w, statusLayout, names, name, state, humanize.Comma(t.SourceRows), size(t.SourceBytes), humanize.Comma(t.ArchivedRows))
		for _, fact := range tableFacts(t, s.Running) {
			paragraph(w, "  ", "%s", fact)
		}
	}
}

// tableFacts lists what there is to say of a table beside its counts.
func tableFacts(t model.TableStatus, running bool) []string {
	facts := []string{choose(t.Hold, "under a legal hold", ""), choose(t.Paused, "paused", ""), t.Reason}
	if t.TieredRows > 0 {
		facts = append(facts, fmt.Sprintf("%s more in the object store, in %s", rowCount(t.TieredRows), size(t.TieredBytes)))
	}
	if t.FallingBehind {
		facts = append(facts, "rows fall due faster than they leave; removal is limited by "+t.LimitedBy)
	}
	if t.ReclaimableBytes > 0 && 10*t.ReclaimableBytes >= t.SourceBytes {
		facts = append(facts, fmt.Sprintf("about %s could be reclaimed, with pgstow reclaim --table %s", size(t.ReclaimableBytes), t.Table))
	}
	var runs []string
	if e := t.LastExecution; e != nil {
		runs = append(runs, fmt.Sprintf("last %s %s %s", e.Kind, e.Status, moment(cmp.Or(e.FinishedAt, e.StartedAt))))
		if e.Error != t.Reason {
			facts = append(facts, e.Error)
		}
	}
	if running && t.NextExecution != nil {
		runs = append(runs, "next "+moment(t.NextExecution))
	}
	return slices.DeleteFunc(append(facts, strings.Join(runs, "; ")), func(fact string) bool { return fact == "" })
}

// Cluster shows the members.
func Cluster(w io.Writer, cluster model.Cluster) {
	var rows [][]string
	for _, n := range cluster.Nodes {
		role := choose(n.Name == cluster.Leader, "leader", choose(n.Voter, "voter", "catching up"))
		rows = append(rows, []string{n.Name, n.Address, role, choose(n.Reachable, "yes", "no"), strings.Join(n.Sources, ", ")})
	}
	table(w, "NODE|ADDRESS|ROLE|REACHABLE|SOURCES", rows)
	if cluster.Leader == "" {
		line(w, "There is no leader, so nothing is removed or purged. Start the nodes that are down, or see `pgstow cluster recover --help`.")
	}
}
