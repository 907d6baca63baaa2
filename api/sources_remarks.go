package api

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"reflect"
	"slices"
	"strconv"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/discover"
)

type schemaView struct {
	discover.Schema
	registry.Remarks
}

type tableView struct {
	discover.Table
	registry.Remarks
}

type schemaPath struct {
	Source string `path:"name" maxLength:"100"`
	Schema string `path:"schema" maxLength:"300" doc:"As the list of schemas shows it"`
}

type sourceTablePath struct {
	Source string `path:"name" maxLength:"100"`
	Table  string `path:"table" maxLength:"600" doc:"table or schema.table"`
}

type schemaChange struct {
	Source string `path:"name" maxLength:"100"`
	Schema string `path:"schema" maxLength:"300"`
	Body   remarkKeys[schemaView]
}

type tableChange struct {
	Source string `path:"name" maxLength:"100"`
	Table  string `path:"table" maxLength:"600"`
	Body   remarkKeys[tableView]
}

// remarkKeys is some or all of the keys that GET shows as V. Those that users do not record are ignored.
type remarkKeys[V any] map[string]json.RawMessage

// Schema lets a client send back what it read.
func (remarkKeys[V]) Schema(r huma.Registry) *huma.Schema {
	return patchSchema(r, reflect.TypeFor[V]())
}

func (s *Server) remarkRoutes() {
	const schema, table = "/sources/{name}/schemas/{schema}", "/sources/{name}/tables/{table}"
	route(s, op{id: "source.schema.get", method: http.MethodGet, path: schema, summary: "A schema, and what is recorded on it"},
		func(ctx context.Context, c *call, in *schemaPath) (*reply[schemaView], error) {
			view, err := s.findSchema(ctx, c, in.Source, in.Schema, access.See)
			return &reply[schemaView]{etag(view.Remarks), view}, err
		})
	route(s, op{id: "source.table.get", method: http.MethodGet, path: table, summary: "A table, and what is recorded on it"},
		func(ctx context.Context, c *call, in *sourceTablePath) (*reply[tableView], error) {
			view, err := s.findTable(ctx, c, in.Source, in.Table, access.See)
			return &reply[tableView]{etag(view.Remarks), view}, err
		})
	for _, o := range []op{{id: "replace", method: http.MethodPut, summary: "Replace"}, {id: "update", method: http.MethodPatch, summary: "Change"}} {
		route(s, op{id: "source.schema." + o.id, method: o.method, path: schema, summary: o.summary + " what is recorded on a schema"}, s.updateSchema)
		route(s, op{id: "source.table." + o.id, method: o.method, path: table, summary: o.summary + " what is recorded on a table"}, s.updateTable)
	}
	route(s, op{id: "source.schema.delete", method: http.MethodDelete, path: schema, summary: "Forget what is recorded on a schema; the schema stays"},
		func(ctx context.Context, c *call, in *schemaPath) (*nothing, error) {
			if _, err := s.findSchema(ctx, c, in.Source, in.Schema, access.Manage); err != nil {
				return nil, err
			}
			_, err := s.changeRemarks(ctx, c, in.Source, model.TableName{Schema: in.Schema}, nil)
			return nil, err
		})
	route(s, op{id: "source.table.delete", method: http.MethodDelete, path: table, summary: "Forget what is recorded on a table; the table stays"},
		func(ctx context.Context, c *call, in *sourceTablePath) (*nothing, error) {
			view, err := s.findTable(ctx, c, in.Source, in.Table, access.Manage)
			if err != nil {
				return nil, err
			}
			_, err = s.changeRemarks(ctx, c, in.Source, view.name(), nil)
			return nil, err
		})
}

func (v tableView) name() model.TableName { return model.TableName{Schema: v.Schema, Name: v.Name} }

func (c *call) viewSchema(source string, found discover.Schema) (view schemaView, err error) {
	view.Schema = found
	view.Remarks, _, err = registry.GetRemarks(c.catalog.state, source, model.TableName{Schema: found.Name})
	return view, err
}

func (c *call) viewTable(source string, found discover.Table) (view tableView, err error) {
	view.Table = found
	if view.Remarks, _, err = registry.GetRemarks(c.catalog.state, source, view.name()); err != nil {
		return view, err
	}
	ignored, err := registry.Ignored(c.catalog.state, source, view.name())
	if ignored {
		view.AgeColumns = []discover.AgeColumn{} // They are what a policy is suggested from.
	}
	return view, err
}

// findSchema finds a schema that has a table which the caller may know of, or for a manager of the source, one that has remarks.
func (s *Server) findSchema(ctx context.Context, c *call, source, name string, action access.Action) (schemaView, error) {
	tables, err := s.discovered(ctx, c, source)
	if err != nil {
		return schemaView{}, err
	}
	whole := access.Table{Source: source}
	if err := c.may(action, whole); err != nil {
		return schemaView{}, err
	}
	schemas := discover.Schemas(tables)
	if i := slices.IndexFunc(schemas, func(found discover.Schema) bool { return found.Name == name }); i >= 0 {
		return c.viewSchema(source, schemas[i])
	}
	if _, recorded, _ := registry.GetRemarks(c.catalog.state, source, model.TableName{Schema: name}); recorded && c.Rights.Can(access.Manage, whole) {
		return c.viewSchema(source, discover.Schema{Name: name})
	}
	return schemaView{}, c.absent("schema")
}

// findTable finds a table on the source, or one that was dropped and still has remarks.
func (s *Server) findTable(ctx context.Context, c *call, source, text string, action access.Action) (tableView, error) {
	tables, err := s.discovered(ctx, c, source)
	if err != nil {
		return tableView{}, err
	}
	name, err := model.ParseTableName(text)
	if err != nil {
		return tableView{}, invalid("table", err.Error())
	}
	table := access.Table{Source: source, Name: name}
	if _, recorded, _ := registry.GetRemarks(c.catalog.state, source, name); recorded && c.Rights.Can(access.See, table) {
		tables = append(tables, discover.Table{Schema: name.Schema, Name: name.Name, Table: name.String()})
	}
	i := slices.IndexFunc(tables, func(found discover.Table) bool { return found.Table == name.String() })
	if i < 0 {
		return tableView{}, c.absent("table")
	}
	if err := c.may(action, table); err != nil {
		return tableView{}, err
	}
	return c.viewTable(source, tables[i])
}

func (s *Server) updateSchema(ctx context.Context, c *call, in *schemaChange) (*reply[schemaView], error) {
	view, err := s.findSchema(ctx, c, in.Source, in.Schema, access.Manage)
	if err != nil {
		return nil, err
	}
	view.Remarks, err = s.changeRemarks(ctx, c, in.Source, model.TableName{Schema: in.Schema}, in.Body)
	return &reply[schemaView]{etag(view.Remarks), view}, err
}

func (s *Server) updateTable(ctx context.Context, c *call, in *tableChange) (*reply[tableView], error) {
	view, err := s.findTable(ctx, c, in.Source, in.Table, access.Manage)
	if err != nil {
		return nil, err
	}
	view.Remarks, err = s.changeRemarks(ctx, c, in.Source, view.name(), in.Body)
	return &reply[tableView]{etag(view.Remarks), view}, err
}

// changeRemarks does what the request's method says: PATCH lays keys over the remarks, PUT replaces them, DELETE forgets them.
func (s *Server) changeRemarks(ctx context.Context, c *call, source string, on model.TableName, keys map[string]json.RawMessage) (next registry.Remarks, err error) {
	err = s.store.Update(ctx, func(tx *kv.Tx) error {
		old, _, err := registry.GetRemarks(tx, source, on)
		if err = cmp.Or(err, unchanged(c, old)); err != nil {
			return err
		}
		switch c.request.Method {
		case http.MethodDelete:
			registry.DeleteRemarks(tx, source, on)
			return nil
		case http.MethodPut:
			old = registry.Remarks{}
		}
		if next, err = mergeKeys(old, keys); err != nil {
			return err
		}
		c.note("ignored", strconv.FormatBool(next.Ignored))
		return registry.PutRemarks(tx, source, on, next)
	})
	return next, err
}
