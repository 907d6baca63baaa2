package api

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/executions"
	"github.com/pgstow/pgstow/internal/history/pools"
	"github.com/pgstow/pgstow/internal/pg"
)

func (s *Server) executionRoutes() {
	const one = "/executions/{id}"
	route(s, op{id: "execution.list", method: http.MethodGet, path: "/executions", summary: "List the executions of the tables that one manages, newest first"}, s.listExecutions)
	route(s, op{id: "execution.create", method: http.MethodPost, path: "/executions", summary: "Start an execution", status: http.StatusAccepted}, s.createExecution)
	route(s, op{id: "execution.get", method: http.MethodGet, path: one, summary: "Read an execution, with its progress while it runs"},
		func(ctx context.Context, c *call, in *executionPath) (*reply[model.Execution], error) {
			e, _, err := s.execution(ctx, c, in.ID)
			return item(c.viewExecution(e)), err
		})
	route(s, op{id: "execution.cancel", method: http.MethodPatch, path: one, summary: "Write a note on an execution, or cancel it; a running one stops after its current batch"}, s.updateExecution)
	route(s, op{id: "execution.delete", method: http.MethodDelete, path: one, summary: "Delete the record of a finished execution", need: admin}, s.deleteExecution)
}

type executionPath struct {
	ID int64 `path:"id"`
}

// execution reads one execution that the caller manages, by the API's id.
func (s *Server) execution(ctx context.Context, c *call, id int64) (model.Execution, *pools.DB, error) {
	ranges, err := s.idRanges(ctx, c.catalog, c.catalog.sourcesFor(c.Rights))
	if err != nil {
		return model.Execution{}, nil, err
	}
	for _, ids := range ranges {
		if ids.base != id-id%idsPerArchive {
			continue
		}
		db, err := s.archives.At(ctx, ids.url)
		if err != nil {
			return model.Execution{}, nil, err
		}
		e, err := executions.Get(ctx, db.Write, id-ids.base)
		if err != nil && !errors.Is(err, executions.ErrNotFound) {
			return e, nil, err
		}
		if table := access.TableOf(e.Source, e.Table); slices.Contains(ids.sources, e.Source) && c.Rights.Can(access.Manage, table) {
			e.ID = id
			return e, db, unchanged(c, c.viewExecution(e))
		}
	}
	return model.Execution{}, nil, c.absent("execution")
}

type executionChange struct {
	ID   int64 `path:"id"`
	Body executionPatch
}

type executionPatch struct {
	Status model.Status `json:"status,omitempty" enum:"cancelled"`
	Note   *string      `json:"note,omitempty" maxLength:"4000" doc:"Replaces the note; an empty one removes it"`
}

func (s *Server) updateExecution(ctx context.Context, c *call, in *executionChange) (*reply[model.Execution], error) {
	_, db, err := s.execution(ctx, c, in.ID)
	if err != nil {
		return nil, err
	}
	if in.Body.Status == "" {
		if c.action = "execution.note"; in.Body.Note == nil {
			return nil, invalid("status", `send {"status": "cancelled"}, a note, or both`)
		}
	}
	e, err := in.Body.apply(ctx, db.Write, in.ID%idsPerArchive)
	if errors.Is(err, executions.ErrNotFound) {
		return nil, c.absent("execution")
	}
	if err != nil {
		return nil, err
	}
	e.ID = in.ID
	return item(c.viewExecution(e)), nil
}

func (p executionPatch) apply(ctx context.Context, db pg.Querier, id int64) (e model.Execution, err error) {
	if p.Status != "" {
		if e, err = executions.Cancel(ctx, db, id); err != nil {
			return e, err
		}
		if e.Status.Finished() && e.Status != model.Cancelled {
			return e, conflict("it has already finished, as " + string(e.Status))
		}
	}
	if p.Note == nil {
		return e, nil
	}
	return executions.SetNote(ctx, db, id, *p.Note)
}

func (s *Server) deleteExecution(ctx context.Context, c *call, in *executionPath) (*nothing, error) {
	e, db, err := s.execution(ctx, c, in.ID)
	if err != nil {
		return nil, err
	}
	if !e.Status.Finished() {
		return nil, conflict("it has not finished: cancel it first")
	}
	c.note("execution", fmt.Sprintf("%s of %s: %s, %d rows", e.Kind, access.TableOf(e.Source, e.Table), e.Status, e.Rows))
	_, err = db.Write.Exec(ctx, `DELETE FROM pgstow.executions WHERE id = $1`, e.ID%idsPerArchive)
	return nil, err
}

// viewExecution leaves out what the caller may not know: SQL, other tables, and counts that their
// row rules do not bind.
func (c *call) viewExecution(e model.Execution) model.Execution {
	if e.Restore != nil {
		restore := model.Restore{Into: e.Restore.Into, Keep: e.Restore.Keep, WithParents: e.Restore.WithParents}
		if c.Rights.Admin() {
			restore.Where, restore.Args = e.Restore.Where, e.Restore.Args
		}
		e.Restore = &restore
	}
	counted := func(table string) bool { return !c.Rights.Rows(access.TableOf(e.Source, table)).Limited() }
	ownRestore := e.Kind == model.KindRestore && e.RequestedBy == c.User.Username
	if !counted(e.Table) && !ownRestore {
		e.Rows, e.Blocked, e.Repaired, e.Detail = 0, 0, 0, model.Detail{}
		e.Error = replaced(e.Error, hiddenReason)
	}
	if e.Status == model.Failed && !ownRestore && !c.maySeeErrors(access.TableOf(e.Source, e.Table)) {
		e.Error = hiddenReason
	}
	e.Children = maps.Clone(e.Children)
	maps.DeleteFunc(e.Children, func(table string, _ int64) bool { return !counted(table) })
	e.Family = c.viewFamily(e.Source, e.Family)
	return c.viewErasure(e)
}

func (c *call) viewFamily(source string, node *model.FamilyNode) *model.FamilyNode {
	if node == nil {
		return nil
	}
	view, table := *node, access.TableOf(source, node.Table)
	if !c.Rights.Can(access.See, table) {
		return &model.FamilyNode{Table: "(another table)", Outside: node.Outside, Blocks: node.Blocks}
	}
	if c.Rights.Rows(table).Limited() {
		view.Rows = 0
	}
	view.Children = each(node.Children, func(child *model.FamilyNode) *model.FamilyNode { return c.viewFamily(source, child) })
	return &view
}
