package api

import (
	"context"
	"errors"
	"net/http"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/query"
	"github.com/pgstow/pgstow/internal/tier"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

func (s *Server) archiveRoutes() {
	route(s, op{id: "archive.list", method: http.MethodGet, path: "/archives", summary: "List the tables that you may read, with their columns"}, s.listArchives)
	route(s, op{id: "archive.read", method: http.MethodGet, path: "/archives/{table}", audited: true, stream: true,
		summary: "Read rows that have left the source; filter as in ?customer_id=eq.42"}, s.readArchive)
	s.describeRows(prefix+"/archives/{table}", itemsPage)
	s.postgRESTRoutes()
}

type archiveView struct {
	Table     string          `json:"table" doc:"source.schema.table"`
	Source    string          `json:"source"`
	Schema    string          `json:"schema"`
	Name      string          `json:"name"`
	View      string          `json:"view" doc:"Its view in the archive database; empty until the table is mirrored"`
	Key       []string        `json:"key" nullable:"false"`
	AgeColumn string          `json:"age_column"`
	Columns   []archiveColumn `json:"columns" nullable:"false"`
	Limited   bool            `json:"limited" doc:"Row rules hide some rows from you"`
	Links     []archiveLink   `json:"links" nullable:"false" doc:"To the parents and children that you may read"`
}

type archiveColumn struct {
	Name    string `json:"name"`
	Type    string `json:"type"`
	Retired bool   `json:"retired,omitempty" doc:"The source no longer has it"`
}

func (s *Server) listArchives(ctx context.Context, c *call, in *page.Query) (*reply[list[archiveView]], error) {
	tables, down := s.readable(ctx, c)
	if down != nil {
		return nil, down
	}
	shown, err := pageOf(tables, *in, access.Table.String)
	if err != nil {
		return nil, err
	}
	links, err := s.archiveLinks(ctx, tables)
	if err != nil {
		return nil, err
	}
	views := list[archiveView]{Items: make([]archiveView, len(shown.Body.Items)), NextCursor: shown.Body.NextCursor}
	for i, table := range shown.Body.Items {
		if views.Items[i], err = s.viewArchive(ctx, c, table); err != nil {
			return nil, err
		}
		views.Items[i].Links = append([]archiveLink{}, links[table.String()]...)
	}
	return item(views), nil
}

func (s *Server) viewArchive(ctx context.Context, c *call, table access.Table) (archiveView, error) {
	view := archiveView{Table: table.String(), Source: table.Source, Schema: table.Name.Schema, Name: table.Name.Name,
		Key: []string{}, Columns: []archiveColumn{}, Limited: c.Rights.Rows(table).Limited()}
	mirror, err := s.mirror(ctx, table)
	if p := expected(err); p != nil && p.Status == http.StatusNotFound {
		return view, nil
	}
	view.View, view.Key, view.AgeColumn = mirror.View(), append(view.Key, mirror.Shape.Key...), mirror.AgeColumn
	view.Columns = each(query.Columns(mirror.Shape), func(c model.Column) archiveColumn { return archiveColumn{c.Name, c.Type, c.Retired} })
	return view, err
}

// query parses a filter for a table, within row rules.
func (s *Server) query(ctx context.Context, table access.Table, rules access.Rows, filter string) (query.Query, error) {
	mirror, err := s.mirror(ctx, table)
	if err != nil {
		return query.Query{}, err
	}
	q, err := query.Parse(mirror, rules, filter)
	return q, readProblem(err)
}

func fieldError(err error) *query.FieldError {
	fault, _ := errors.AsType[*query.FieldError](err)
	return fault
}

// readProblem words the failures of a read that its caller may know the cause of.
func readProblem(err error) error {
	if fault := fieldError(err); fault != nil {
		return invalid(fault.Field, fault.Message)
	}
	for _, passing := range []error{query.ErrTooSlow, query.ErrChanging, tier.ErrReplaced, objectstore.ErrUnavailable,
		objectstore.ErrCredentials, objectstore.ErrNoBucket, objectstore.ErrRegion, objectstore.ErrRefused, objectstore.ErrNotConfigured} {
		if errors.Is(err, passing) {
			return unavailable(passing.Error())
		}
	}
	switch {
	case errors.Is(err, query.ErrBadRule):
		return conflict(err.Error())
	case errors.Is(err, objectstore.ErrMissing), errors.Is(err, parquetfile.ErrDamaged):
		return refusal(http.StatusBadGateway, "some rows cannot be read, so none are served: "+err.Error()+"; run pgstow verify")
	}
	return err
}
