// Package retention removes rows from a source once the archive is proved to hold them, and brings them back.
package retention

import (
	"errors"
	"slices"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
	"github.com/pgstow/pgstow/replication"
)

// ErrChanged means that the source's tables are no longer as the plan has them. Nothing was done on the strength of it.
var ErrChanged = errors.New("the table's definition changed")

// Plan is a policy's family on the source, and its mirrors.
type Plan struct {
	Source  *replication.Source
	Archive *archive.Writer
	Family  *catalog.Family
	// Tables holds the mirror of each member, by its OID.
	Tables map[uint32]archive.Table
	// Fingerprint is the result of Family.FingerprintSQL when the family was read.
	Fingerprint string
}

// Root is the mirror of the policy's own table.
func (p Plan) Root() archive.Table { return p.Tables[p.Family.Root().OID] }

// self is the prefix of a table's columns in a statement that gives it no alias. The policy's table
// never has one, so that its where can name it.
func self(t *catalog.Table) string { return pg.Table(t.Name) + "." }

// handle lists the columns by which a statement finds a row again: its key, or else its place.
func handle(t *catalog.Table) []model.Column {
	switch {
	case t.Shape.Keyless() && t.Partitioned():
		return []model.Column{{Name: "tableoid", SourceBase: "oid"}, placeColumn}
	case t.Shape.Keyless():
		return []model.Column{placeColumn}
	}
	return t.Shape.KeyColumns()
}

// Unmirrored plans a family from the catalog alone, for checks and previews. Of the archive's
// records it takes only the tables' IDs and the names that their columns have had.
func Unmirrored(source *replication.Source, f *catalog.Family, records []archive.Table) Plan {
	p := Plan{Source: source, Family: f, Tables: map[uint32]archive.Table{}}
	for _, member := range f.Members {
		t := archive.Table{Name: member.Name, Shape: member.Shape}
		t.Shape.Columns = slices.Clone(member.Shape.Columns)
		if i := slices.IndexFunc(records, func(r archive.Table) bool { return r.Shape.OID == member.OID }); i >= 0 {
			t.ID = records[i].ID
			for n, c := range t.Shape.Columns {
				if old, found := schemadiff.Predecessor(records[i].Shape, member.Shape, c); found {
					t.Shape.Columns[n].Former = append(slices.Clone(old.Former), old.Name)
				}
			}
		}
		p.Tables[member.OID] = t
	}
	return p
}
