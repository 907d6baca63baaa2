package schemadiff

import (
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/change"
)

// The Parts of an enum column are its labels, each led by its OID and a colon. The OID survives a rename.

// Labels lists the enum labels that a column's type has.
func Labels(c model.Column) []string {
	labels := make([]string, len(c.Parts))
	for i, part := range c.Parts {
		_, labels[i], _ = strings.Cut(part, ":")
	}
	return labels
}

func samePart(part string) func(string) bool {
	oid, _, _ := strings.Cut(part, ":")
	return func(other string) bool { return strings.HasPrefix(other, oid+":") }
}

// PrintsDifferently reports whether a column's type was redefined, so that a stored value may print otherwise than before.
func PrintsDifferently(old, now model.Column) bool {
	return old.SourceOID == now.SourceOID && slices.ContainsFunc(old.Parts, func(part string) bool { return !slices.Contains(now.Parts, part) })
}

// RenamedLabels pairs a column's old labels with their new ones. plain is false unless
// replacing whole values follows the change: the column is no array, and no label was reused.
func RenamedLabels(old, now model.Column) (from, to []string, plain bool) {
	was, is := Labels(old), Labels(now)
	for i, part := range old.Parts {
		j := slices.IndexFunc(now.Parts, samePart(part))
		switch {
		case j >= 0 && was[i] == is[j]:
		case j < 0 || slices.Contains(is, was[i]):
			return nil, nil, false
		default:
			from, to = append(from, was[i]), append(to, is[j])
		}
	}
	return from, to, old.Type == "text"
}

// Label is a value of an enum column.
type Label struct {
	Column model.Column
	Text   string
}

// UnknownLabel finds the first change that identifies its row by an enum label which the shape lacks.
// The stream does not announce a renamed label: it just starts to use it. at is -1 if there is none,
// or if the changes were not made to that shape.
func UnknownLabel(shape model.Shape, changes []change.Change) (at int, label Label) {
	identifies := func(c model.Column) bool {
		return len(c.Parts) > 0 && c.Type == "text" && !c.Computed && (shape.Keyless() || slices.Contains(shape.Key, c.Name))
	}
	if !slices.ContainsFunc(shape.Columns, identifies) {
		return -1, Label{}
	}
	places, fits := changes[0].Relation.Places(shape)
	if !fits {
		return -1, Label{}
	}
	active := shape.Active()
	known := make([][]string, len(active))
	for n, c := range active {
		if identifies(c) {
			known[n] = Labels(c)
		}
	}
	row := make(change.Row, len(active))
	for i, c := range changes {
		for _, tuple := range []change.Tuple{c.Old, c.New} {
			if tuple == nil {
				continue
			}
			tuple.Read(row, places)
			if n := firstUnknown(row, known); n >= 0 {
				return i, Label{active[n], string(row[n])}
			}
		}
	}
	return -1, Label{}
}

func firstUnknown(row change.Row, known [][]string) int {
	for n, value := range row {
		if known[n] == nil || len(value) == 0 || change.Unchanged(value) || slices.Contains(known[n], string(value)) {
			continue
		}
		// Composites, ranges and arrays of domains have labels inside them, and print in brackets.
		if !strings.ContainsRune("([{", rune(value[0])) && string(value) != "empty" {
			return n
		}
	}
	return -1
}

// WithLabel is a shape after one label was renamed or added, as the catalog's later shape has it. A label
// that the catalog no longer has is added under no OID, and is gone again with the next migration.
func WithLabel(known, latest model.Shape, label Label) model.Shape {
	part := "0:" + label.Text
	for _, c := range latest.Columns {
		if i := slices.Index(Labels(c), label.Text); i >= 0 && c.SourceOID == label.Column.SourceOID {
			part = c.Parts[i]
		}
	}
	known.Columns = known.Active()
	for i, c := range known.Columns {
		if c.SourceOID != label.Column.SourceOID || slices.Contains(c.Parts, part) {
			continue
		}
		parts := slices.Clone(c.Parts)
		if !strings.HasPrefix(part, "0:") {
			parts = slices.DeleteFunc(parts, samePart(part))
		}
		parts = append(parts, part)
		known.Columns[i].Parts = parts
	}
	return known
}
