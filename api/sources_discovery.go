package api

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/discover"
)

func (s *Server) discoveryRoutes() {
	const one = "/sources/{name}"
	route(s, op{id: "source.schemas", method: http.MethodGet, path: one + "/schemas", summary: "A source's schemas, as they are now"}, s.listSchemas)
	route(s, op{id: "source.tables", method: http.MethodGet, path: one + "/tables", summary: "A source's tables, as they are now"}, s.listTables)
	route(s, op{id: "source.ages", method: http.MethodGet, path: one + "/tables/{table}/ages", summary: "A sampled histogram of the ages of a table's rows"}, s.ages)
	route(s, op{id: "source.keys", method: http.MethodGet, path: one + "/tables/{table}/keys", summary: "A table's columns, and the foreign keys that lead to it"}, s.tableKeys)
}

// visitSource looks at a source through a connection that cannot write, and that gives way to the application.
func visitSource[T any](ctx context.Context, url string, look func(*pgx.Conn) (T, error)) (T, error) {
	conn, err := pg.Connect(ctx, url, pg.Settings{
		"default_transaction_read_only": "on", "lock_timeout": "500ms", "statement_timeout": strconv.FormatInt(discoveryTimeout.Milliseconds(), 10),
	})
	if err != nil {
		return *new(T), err
	}
	defer pg.Close(conn)
	return look(conn)
}

// discovered lists the tables of a source that the caller may know of.
func (s *Server) discovered(ctx context.Context, c *call, name string) ([]discover.Table, error) {
	source, err := c.source(name)
	if err != nil {
		return nil, err
	}
	all, err := s.caches.discovered.Get(ctx, source.URL, func(ctx context.Context) ([]discover.Table, error) {
		return visitSource(ctx, source.URL, func(conn *pgx.Conn) ([]discover.Table, error) { return discover.Tables(ctx, conn) })
	})
	var tables []discover.Table
	for _, found := range all {
		table := access.TableOf(name, found.Table)
		if c.Rights.Rows(table).Limited() {
			found.Rows, found.Bytes, found.Partitions = 0, 0, []discover.Partition{}
		}
		if c.Rights.Can(access.See, table) {
			tables = append(tables, found)
		}
	}
	return tables, err
}

type schemaQuery struct {
	page.Query
	Name string `path:"name" maxLength:"100"`
}

func (s *Server) listSchemas(ctx context.Context, c *call, in *schemaQuery) (*reply[list[schemaView]], error) {
	tables, err := s.discovered(ctx, c, in.Name)
	if err != nil {
		return nil, err
	}
	schemas := discover.Schemas(tables)
	views := make([]schemaView, len(schemas))
	for i, schema := range schemas {
		if views[i], err = c.viewSchema(in.Name, schema); err != nil {
			return nil, err
		}
	}
	return pageOf(views, in.Query, func(v schemaView) string { return v.Name })
}

func (s *Server) listTables(ctx context.Context, c *call, in *schemaQuery) (*reply[list[tableView]], error) {
	tables, err := s.discovered(ctx, c, in.Name)
	if err != nil {
		return nil, err
	}
	views := make([]tableView, len(tables))
	for i, table := range tables {
		if views[i], err = c.viewTable(in.Name, table); err != nil {
			return nil, err
		}
	}
	return pageOf(views, in.Query, func(v tableView) string { return v.Table.Table })
}

type agesQuery struct {
	Name   string `path:"name" maxLength:"100"`
	Table  string `path:"table" maxLength:"600" doc:"table or schema.table"`
	Column string `query:"column" required:"true" maxLength:"252"`
	Unit   string `query:"age_unit" enum:"s,ms,us" doc:"For an integer column"`
}

func (s *Server) ages(ctx context.Context, c *call, in *agesQuery) (*reply[discover.Histogram], error) {
	source, err := c.source(in.Name)
	if err != nil {
		return nil, err
	}
	name, err := model.ParseTableName(in.Table)
	if err != nil {
		return nil, invalid("table", err.Error())
	}
	if err := c.mayCount(access.Table{Source: in.Name, Name: name}); err != nil {
		return nil, err
	}
	tables, err := s.discovered(ctx, c, in.Name)
	if err != nil {
		return nil, err
	}
	// Only what discovery lists, so that the system catalogs stay out of reach.
	if !slices.ContainsFunc(tables, func(t discover.Table) bool { return t.Table == name.String() }) {
		return nil, notFound("the source has no table " + name.String())
	}
	histogram, err := visitSource(ctx, source.URL, func(conn *pgx.Conn) (discover.Histogram, error) {
		return discover.Ages(ctx, conn, name, in.Column, in.Unit)
	})
	switch {
	case errors.Is(err, discover.ErrNoAgeColumn):
		return nil, invalid("column", err.Error())
	case pg.Rejected(err):
		return nil, invalid("table", "pgstow's role on the source cannot read it, or a row security policy hides some of it")
	}
	return item(histogram), err
}

// mayCount guards what counts a source's rows. Row rules cannot be applied there, so they forbid it.
func (c *call) mayCount(table access.Table) error {
	if err := c.may(access.Manage, table); err != nil || !c.Rights.Rows(table).Limited() {
		return err
	}
	return denied("this would count rows that your row rules hide")
}
