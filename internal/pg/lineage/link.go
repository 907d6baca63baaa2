// Package lineage follows links between rows in the archive: from parents to the children that left with them,
// and back. It gathers rows in temporary tables on one connection, from the cold tables, the live tables
// and the tiered files alike, and changes no history.
package lineage

import (
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
)

// SameColumns reports whether two links join the same columns.
func SameColumns(a, b model.Link) bool {
	return a.Child == b.Child && a.Parent == b.Parent && slices.Equal(a.ChildColumns, b.ChildColumns) && slices.Equal(a.ParentColumns, b.ParentColumns)
}
