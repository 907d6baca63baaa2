// Package schemadiff works out how a table has changed, from the catalog or from the stream alone.
package schemadiff

import (
	"fmt"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
)

// Predecessor finds what a column of a later shape was: by its number in the same table, and by its
// name in a table that took the other's place.
func Predecessor(known, now model.Shape, c model.Column) (model.Column, bool) {
	if known.OID != now.OID {
		return known.Column(c.Name)
	}
	if i := int(c.Num) - 1; i >= 0 && i < len(known.Columns) && known.Columns[i].Num == c.Num && !known.Columns[i].Retired {
		return known.Columns[i], true
	}
	for _, old := range known.Columns {
		if old.Num == c.Num && !old.Retired {
			return old, true
		}
	}
	return model.Column{}, false
}

// Same reports whether the archive's record of a shape is up to date.
func Same(known, now model.Shape) bool {
	changed := func(c model.Column) bool {
		old, found := Predecessor(known, now, c)
		return !found || old.Name != c.Name || old.SourceOID != c.SourceOID || old.SourceType != c.SourceType ||
			old.Collation != c.Collation || old.Equals != c.Equals || old.Generated != c.Generated ||
			old.Computed != c.Computed || !slices.Equal(old.Parts, c.Parts)
	}
	return known.OID == now.OID && known.Membership == now.Membership && maps.Equal(known.Files, now.Files) &&
		slices.Equal(known.Key, now.Key) && len(known.Active()) == len(now.Columns) && !slices.ContainsFunc(now.Columns, changed)
}

// Unlogged says why rows may have changed between two shapes with no word in the stream. It is empty if none can have.
// Partitions that were only added are left to NewPartitions.
func Unlogged(known, now model.Shape) string {
	switch {
	case known.OID != now.OID:
		return "another table took its place"
	case known.Membership != now.Membership:
		return "it was out of the publication"
	case now.Keyless() && len(NewPartitions(known, now)) > 0:
		return "a partition was added"
	}
	for oid, file := range known.Files {
		if now.Files[oid] != file {
			return "it was rewritten or truncated, or lost a partition"
		}
	}
	var key []string
	for _, c := range now.KeyColumns() {
		old, _ := Predecessor(known, now, c)
		key = append(key, old.Name)
	}
	if !slices.Equal(key, known.Key) {
		return "its key changed"
	}
	for _, c := range now.Columns {
		if reason := columnUnlogged(known, now, c); reason != "" {
			return fmt.Sprintf("column %s %s", model.Spell(c.Name), reason)
		}
	}
	return ""
}

func columnUnlogged(known, now model.Shape, c model.Column) string {
	old, found := Predecessor(known, now, c)
	switch {
	case !found && (c.Backfilled || c.Generated):
		return "was added with values"
	case found && (old.SourceOID != c.SourceOID || old.Computed != c.Computed):
		return "changed type"
	case found && PrintsDifferently(old, c):
		return "has a type whose definition changed"
	}
	return ""
}

// Rewritten reports whether a table that stayed published and kept its partitions has new files, as after ALTER ... USING.
func Rewritten(known, now model.Shape) bool {
	return known.OID == now.OID && known.Membership == now.Membership && !maps.Equal(known.Files, now.Files) &&
		len(known.Files) == len(now.Files) && len(NewPartitions(known, now)) == 0
}

// NewPartitions lists the leaf partitions that a table has gained. One that was attached brings rows along.
func NewPartitions(known, now model.Shape) (added []uint32) {
	for oid := range now.Files {
		if _, had := known.Files[oid]; !had {
			added = append(added, oid)
		}
	}
	return added
}

// Widens reports whether every value of one type prints the same in another.
func Widens(from, to uint32) bool {
	numbers := []uint32{pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.NumericOID}
	if i := slices.Index(numbers, from); i >= 0 && slices.Index(numbers, to) > i {
		return true
	}
	texts := []uint32{pgtype.TextOID, pgtype.VarcharOID}
	return slices.Contains(texts, from) && slices.Contains(texts, to)
}

// Partitioned reports whether a shape is that of a partitioned table, which has no file of its own.
func Partitioned(s model.Shape) bool {
	_, own := s.Files[s.OID]
	return !own
}
