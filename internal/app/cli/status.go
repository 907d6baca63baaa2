package cli

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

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
		line(w, "Source %s: %s, WAL held %s, lag %s (%s)",
			s.Source, choose(s.Running, "running", "not running"), size(s.WALHeldBytes), seconds(s.LagSeconds), size(s.LagBytes))
		if s.Error != "" {
			line(w, "  error: %s", s.Error)
		}
		if s.RemovalHeld != "" {
			line(w, "  removal is held: %s", s.RemovalHeld)
		}
		tables(w, s.Tables)
		governance(w, s)
	}
}

func tables(w io.Writer, all []model.TableStatus) {
	var rows [][]string
	for _, t := range all {
		amount := func(rows, bytes int64) string { return fmt.Sprintf("%s (%s)", humanize.Comma(rows), size(bytes)) }
		last := ""
		if e := t.LastExecution; e != nil {
			last = fmt.Sprintf("%s %s %s", e.Kind, e.Status, moment(cmp.Or(e.FinishedAt, e.StartedAt)))
		}
		rows = append(rows, []string{
			t.Table, string(t.State) + choose(t.Hold, ", on hold", "") + choose(t.Paused, ", paused", ""), seconds(t.LagSeconds),
			amount(t.SourceRows, t.SourceBytes), amount(t.ArchivedRows, t.ArchiveBytes),
			choose(t.TieredRows > 0, amount(t.TieredRows, t.TieredBytes), ""), last, moment(t.NextExecution),
		})
	}
	if len(rows) > 0 {
		table(w, "TABLE|STATE|LAG|ON THE SOURCE|ARCHIVED|TIERED|LAST EXECUTION|NEXT", rows)
	}
	for _, t := range all {
		if t.Reason != "" {
			line(w, "%s: %s", t.Table, t.Reason)
		}
		if t.ReclaimableBytes > 0 && 10*t.ReclaimableBytes >= t.SourceBytes {
			line(w, "%s: about %s could be reclaimed, with pgstow reclaim --table %[1]s", t.Table, size(t.ReclaimableBytes))
		}
		if e := t.LastExecution; e != nil && e.Error != "" && e.Error != t.Reason {
			line(w, "%s: %s", t.Table, e.Error)
		}
	}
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
