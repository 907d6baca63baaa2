package archive

import (
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/lineage"
)

// Family is a policy's table and its children, as the archive has them.
type Family struct {
	// Tables starts with the policy's table; a parent comes before its children.
	Tables []Table
	Links  []model.Link
	// Cold, if set, names the relation to read in place of a table's cold one.
	Cold func(Table) string
}

// FamilyOf follows a table's links, ended ones too, to the children that include accepts.
func FamilyOf(root Table, all []Table, include func(Table) bool) Family {
	f := Family{Tables: []Table{root}}
	for i := 0; i < len(f.Tables); i++ {
		for _, link := range root.Links {
			n := slices.IndexFunc(all, func(t Table) bool { return t.ID == link.Child })
			if link.Parent != f.Tables[i].ID || n < 0 || link.Child != root.ID && !include(all[n]) {
				continue
			}
			if f.Links = append(f.Links, link); !slices.ContainsFunc(f.Tables, func(t Table) bool { return t.ID == link.Child }) {
				f.Tables = append(f.Tables, all[n])
			}
		}
	}
	return f
}

// Lineage describes the table to the package that follows links.
func (t Table) Lineage() lineage.Table {
	return lineage.Table{ID: t.ID, Name: t.Name, Shape: t.Shape, Live: t.Live(), Cold: t.Cold()}
}
