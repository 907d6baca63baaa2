package api

import (
	"context"
	"net/http"
	"slices"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
)

// archiveLink leads from a table's rows to their parents or their children in another.
type archiveLink struct {
	Table        string   `json:"table" doc:"The other table, as source.schema.table"`
	Role         string   `json:"role" enum:"parent,child" doc:"What the other table is to this one"`
	Columns      []string `json:"columns" nullable:"false"`
	OtherColumns []string `json:"other_columns" nullable:"false"`
}

// archiveLinks lists the links among some tables, by each one's full name. A link with a condition is left
// out, since equal columns alone would lead to rows that it does not join.
func (s *Server) archiveLinks(ctx context.Context, tables []access.Table) (map[string][]archiveLink, error) {
	type id struct {
		source string
		table  int32
	}
	var mirrors []archive.Table
	byID, links := map[id]archive.Table{}, map[string][]archiveLink{}
	for _, table := range tables {
		mirror, err := s.mirror(ctx, table)
		if p := expected(err); p != nil && p.Status == http.StatusNotFound {
			continue
		} else if err != nil {
			return nil, err
		}
		byID[id{table.Source, mirror.ID}], mirrors = mirror, append(mirrors, mirror)
	}
	add := func(from, to archive.Table, role string, columns, others []int) {
		link := archiveLink{fullNameOf(to), role, columnNames(from.Shape, columns), columnNames(to.Shape, others)}
		if !slices.ContainsFunc(links[fullNameOf(from)], link.same) {
			links[fullNameOf(from)] = append(links[fullNameOf(from)], link)
		}
	}
	for _, root := range mirrors {
		for _, link := range root.Links {
			child, parent := byID[id{root.Source, link.Child}], byID[id{root.Source, link.Parent}]
			if child.ID != 0 && parent.ID != 0 && link.Where == "" {
				add(child, parent, "parent", link.ChildColumns, link.ParentColumns)
				add(parent, child, "child", link.ParentColumns, link.ChildColumns)
			}
		}
	}
	return links, nil
}

func (l archiveLink) same(other archiveLink) bool {
	return l.Table == other.Table && l.Role == other.Role && slices.Equal(l.Columns, other.Columns) && slices.Equal(l.OtherColumns, other.OtherColumns)
}

func fullNameOf(t archive.Table) string { return access.Table{Source: t.Source, Name: t.Name}.String() }

func columnNames(shape model.Shape, ids []int) []string {
	return each(ids, func(id int) string { return shape.Columns[id-1].Name })
}
