package api

import (
	"context"
	"errors"
	"net/http"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
)

func (s *Server) erasureRoutes() {
	route(s, op{id: "execution.certificate", method: http.MethodGet, path: "/executions/{id}/certificate", summary: "Read the certificate of an erasure", need: admin, audited: true},
		func(ctx context.Context, c *call, in *executionPath) (*reply[model.Certificate], error) {
			e, _, err := s.execution(ctx, c, in.ID)
			switch {
			case err != nil:
				return nil, err
			case e.Kind != model.KindErase || e.DryRun:
				return nil, notFound("only an erasure that was no dry run has a certificate")
			case e.Certificate == nil:
				return nil, conflict("the erasure is " + string(e.Status) + ", and has no certificate")
			}
			return item(*e.Certificate), nil
		})
}

type eraseRequest struct {
	Filter string `json:"filter,omitempty" maxLength:"16384" doc:"Column filters as for /archives, such as email=eq.ann@example.com"`
	Where  string `json:"where,omitempty" maxLength:"16384" doc:"A SQL condition over the table's own columns, in place of filter"`
	Redoes string `json:"redoes,omitempty" maxLength:"40" doc:"The ID of the erasure, undone by a restore of the archive, that this one repeats"`
}

// eraseOf checks an erasure. Its refusals quote nothing of the condition, since the audit log keeps them.
func (s *Server) eraseOf(ctx context.Context, c *call, spec model.Spec, table access.Table, in eraseRequest) (*model.Erase, error) {
	if !c.Rights.Admin() {
		return nil, denied("only an admin erases")
	}
	if _, err := s.mirror(ctx, table); err != nil {
		return nil, err
	}
	unfit := invalid("erase", "give either filter or where, naming only the table's own columns, with values of their types; "+
		"GET /archives with the same filter says what is wrong")
	where, err := s.conditionOf(ctx, c, table, "erase.", in.Filter, in.Where)
	if err != nil {
		return nil, unfit
	}
	err = worker.CheckCondition(ctx, spec, table.Name.String(), model.Condition{SQL: where})
	if _, refused := errors.AsType[*model.KeyError](err); refused {
		return nil, unfit
	}
	return &model.Erase{Where: where, Redoes: in.Redoes}, err
}

// viewErasure leaves out an erasure's condition, which no reply carries, and for all but an admin its certificate.
func (c *call) viewErasure(e model.Execution) model.Execution {
	if e.Erase != nil {
		e.Erase = &model.Erase{Redoes: e.Erase.Redoes}
	}
	if e.Kind == model.KindErase && !c.Rights.Admin() {
		e.Certificate, e.Notes, e.Error = nil, nil, replaced(e.Error, hiddenReason)
	}
	return e
}
