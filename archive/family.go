package archive

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Family is a policy's table and its children, as the archive has them.
type Family struct {
	// Tables starts with the policy's table; a parent comes before its children.
	Tables []Table
	Links  []model.Link
	// Cold, if set, names the relation to read in place of a table's cold one.
	Cold func(Table) string
}

// FamilyOf follows a table's links to the children that include accepts.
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

func (f Family) table(id int32) Table {
	return f.Tables[slices.IndexFunc(f.Tables, func(t Table) bool { return t.ID == id })]
}

func (f Family) cold(t Table) string {
	if f.Cold != nil {
		return f.Cold(t)
	}
	return t.Cold()
}

// Chosen names the temporary table of the cold rows that a restore or a purge has picked.
func (t Table) Chosen() string { return fmt.Sprintf("pg_temp.chosen_%d", t.ID) }

// selection picks cold rows into the Chosen tables, with some of their columns.
type selection struct {
	*Tx
	Family
	columns func(Table) []model.Column
}

func (s selection) list(prefix string, t Table) string {
	list := prefix + "_stow_id, " + prefix + "_stow_lsn, " + prefix + "_stow_state, " + prefix + "_stow_archived_at"
	if columns := s.columns(t); len(columns) > 0 {
		list += ", " + pg.Names(prefix, columns)
	}
	return list
}

func (s selection) create(ctx context.Context) error {
	var statements []string
	for _, t := range s.Tables {
		statements = append(statements,
			fmt.Sprintf("CREATE TEMP TABLE %s ON COMMIT DROP AS SELECT %s FROM %s LIMIT 0", t.Chosen(), s.list("", t), t.Cold()),
			fmt.Sprintf("CREATE UNIQUE INDEX ON %s (_stow_id)", t.Chosen()))
	}
	return s.run(ctx, statements...)
}

func linkOn(parent, child Table, parentIDs, childIDs []int, p, c string) string {
	terms := make([]string, len(parentIDs))
	for i := range terms {
		column := parent.Shape.Columns[parentIDs[i]-1]
		left, right := p+pg.Ident(column.Name), c+pg.Ident(child.Shape.Columns[childIDs[i]-1].Name)
		if strings.HasSuffix(column.SourceBase, "citext") {
			left, right = "lower("+left+")", "lower("+right+")"
		}
		terms[i] = left + " = " + right
	}
	return strings.Join(terms, " AND ")
}

// addChildren picks the rows that belong to those picked. Keys are reused, so a child belongs to the first
// version of its parent that left with it or after it. One that left before it must also meet earlier.
func (s selection) addChildren(ctx context.Context, always, earlier string) error {
	for grown := true; grown; {
		grown = false
		for done, link := range s.Links {
			parent, child := s.table(link.Parent), s.table(link.Child)
			if err := s.run(ctx, "ANALYZE "+parent.Chosen()+" (_stow_id)"); err != nil {
				return err
			}
			tag, err := s.Exec(ctx, fmt.Sprintf(`
				INSERT INTO %s SELECT %s FROM %s AS p JOIN %s AS c ON %s
				WHERE %s AND (c._stow_lsn = p._stow_lsn OR c._stow_lsn < p._stow_lsn AND %s)
				AND NOT EXISTS (SELECT FROM %s AS e WHERE %s AND e._stow_lsn < p._stow_lsn AND e._stow_lsn >= c._stow_lsn)
				ON CONFLICT DO NOTHING`,
				child.Chosen(), s.list("c.", child), parent.Chosen(), s.cold(child), linkOn(parent, child, link.ParentColumns, link.ChildColumns, "p.", "c."),
				always, earlier, s.cold(parent), linkOn(parent, parent, link.ParentColumns, link.ParentColumns, "p.", "e.")))
			if err != nil {
				return fmt.Errorf("find the rows of %s that belong to %s: %w", child.Name, parent.Name, err)
			}
			// Another round is needed only if this link leads back to a table whose own links are done.
			grown = grown || tag.RowsAffected() > 0 && slices.ContainsFunc(s.Links[:done+1], func(l model.Link) bool { return l.Parent == child.ID })
		}
	}
	return nil
}
