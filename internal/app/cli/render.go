// Package cli writes what people read in a terminal: results, progress, and the first configuration file.
package cli

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"

	"github.com/pgstow/pgstow/internal/core/model"
)

// clean keeps a name or a message from a database from steering the terminal.
func clean(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}

func line(w io.Writer, format string, args ...any) {
	fmt.Fprintln(w, clean(fmt.Sprintf(format, args...)))
}

// width is the columns of the narrowest terminal that output is made for.
const width = 80

// paragraph is line for text that is folded to fit. Its first line starts with indent, and the rest two columns further in.
func paragraph(w io.Writer, indent, format string, args ...any) {
	text, lead := []rune(clean(fmt.Sprintf(format, args...))), indent
	for room := width - len(lead); len(text) > room; room = width - len(lead) {
		end := room
		for end > 0 && text[end] != ' ' {
			end--
		}
		next := end + 1
		if end == 0 {
			end, next = room, room
		}
		fmt.Fprintln(w, lead+string(text[:end]))
		text, lead = text[next:], indent+"  "
	}
	fmt.Fprintln(w, lead+string(text))
}

func table(w io.Writer, header string, rows [][]string) {
	columns := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(columns, strings.ReplaceAll(header, "|", "\t"))
	for _, row := range rows {
		for i := range row {
			row[i] = cmp.Or(clean(row[i]), "-")
		}
		fmt.Fprintln(columns, strings.Join(row, "\t"))
	}
	_ = columns.Flush() // As with any line of a report, there is nowhere to complain.
}

func moment(t *time.Time) string {
	if t == nil {
		return ""
	}
	return t.UTC().Format("2006-01-02 15:04:05Z")
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(0, bytes))) }

// Findings lists what the preflight found, each with its fix.
func Findings(w io.Writer, findings model.Findings) {
	for _, f := range findings {
		line(w, "%s: %s: %s", f.Severity, strings.TrimSuffix(f.Source+"."+f.Table, "."), f.Message)
		fixLines(w, f.Fix)
	}
}

// Executions lists executions, then whatever each has to add.
func Executions(w io.Writer, executions []model.Execution) {
	if len(executions) == 0 {
		line(w, "No execution ran.")
		return
	}
	var rows [][]string
	for _, e := range executions {
		status := string(e.Status)
		if e.DryRun && e.Status == model.Succeeded {
			status = "dry run"
		}
		rows = append(rows, []string{
			e.Source + "." + e.Table, string(e.Kind), status, humanize.Comma(e.Rows), humanize.Comma(e.Blocked), humanize.Comma(e.Repaired), moment(e.Cutoff),
		})
	}
	table(w, "TABLE|KIND|STATUS|ROWS|BLOCKED|REPAIRED|CUTOFF", rows)
	for _, e := range executions {
		if notes := remarks(e); len(notes) > 0 || e.Family != nil && len(e.Family.Children) > 0 {
			fmt.Fprintln(w)
			line(w, "%s.%s, %s:", e.Source, e.Table, e.Kind)
			for _, note := range notes {
				line(w, "  %s", note)
			}
			family(w, e.Family, "  ", "  ")
		}
	}
}

func remarks(e model.Execution) (notes []string) {
	if e.Error != "" {
		notes = append(notes, e.Error)
	}
	if e.Differences > 0 {
		notes = append(notes, humanize.Comma(e.Differences)+" rows differ")
	}
	if e.Family == nil {
		for _, child := range slices.Sorted(maps.Keys(e.Children)) {
			notes = append(notes, fmt.Sprintf("with %s rows of %s", humanize.Comma(e.Children[child]), child))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(e.Overrides)) {
		notes = append(notes, fmt.Sprintf("%s rows under the override %s", humanize.Comma(e.Overrides[name]), name))
	}
	for _, key := range slices.Sorted(maps.Keys(e.Unlinked)) {
		if e.Family == nil {
			notes = append(notes, fmt.Sprintf("changed %s pointers in %s", humanize.Comma(e.Unlinked[key]), key))
		}
	}
	if e.Bytes != nil && e.DryRun {
		notes = append(notes, fmt.Sprintf("would return about %s on the source and %s in the archive, and needs about %s of free disk on the source meanwhile",
			size(*e.Bytes), size(e.ArchiveBytes), size(e.RoomBytes)))
	} else if e.Bytes != nil {
		notes = append(notes, fmt.Sprintf("returned %s on the source and %s in the archive", size(*e.Bytes), size(e.ArchiveBytes)))
	}
	if e.LimitedBy != "" {
		notes = append(notes, "slowed most by "+e.LimitedBy)
	}
	return append(notes, e.Notes...)
}

// family draws a node after lead, and its children below indent.
func family(w io.Writer, node *model.FamilyNode, lead, indent string) {
	switch {
	case node == nil:
		return
	case node.Outside:
		line(w, "%s%s (%s): not among the children; holds back %s rows", lead, node.Table, node.Via, humanize.Comma(node.Blocks))
	case node.Unlinked:
		line(w, "%s%s (%s): %s rows stay, unlinked", lead, node.Table, node.Via, humanize.Comma(node.Rows))
	case node.Via != "":
		line(w, "%s%s (%s): %s rows", lead, node.Table, node.Via, humanize.Comma(node.Rows))
	default:
		line(w, "%s%s: %s rows", lead, node.Table, humanize.Comma(node.Rows))
	}
	for i, child := range node.Children {
		if i < len(node.Children)-1 {
			family(w, child, indent+"├─ ", indent+"│  ")
		} else {
			family(w, child, indent+"└─ ", indent+"   ")
		}
	}
}
