package api

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/executions"
)

const maxQueued = 20

type executionRequest struct {
	Table   string          `json:"table" maxLength:"800" doc:"source.schema.table, source.table, or a plain name that only one of your tables has"`
	Source  string          `json:"source,omitempty" maxLength:"63" doc:"If given, table is spelled as in a policy"`
	Kind    model.Kind      `json:"kind,omitempty" enum:"archive,purge,restore,verify,tier,reclaim,erase" default:"archive"`
	DryRun  bool            `json:"dry_run,omitempty" doc:"For archive, reclaim, purge, restore and erase: count, and change nothing"`
	Repair  bool            `json:"repair,omitempty" doc:"For verify: repair what it finds"`
	Restore *restoreRequest `json:"restore,omitempty"`
	Erase   *eraseRequest   `json:"erase,omitempty" doc:"For an admin"`
}

func (s *Server) createExecution(ctx context.Context, c *call, in *body[executionRequest]) (*created[model.Execution], error) {
	name := in.Body.Table
	if parsed, err := model.ParseTableName(name); err == nil && in.Body.Source != "" {
		name = access.Table{Source: model.Spell(in.Body.Source), Name: parsed}.String()
	}
	table, err := s.table(ctx, c, name, access.Manage)
	if err != nil {
		return nil, err
	}
	c.note("kind", string(in.Body.Kind))
	spec, err := c.catalog.spec(table.Source)
	if err != nil {
		return nil, err
	}
	if err := in.Body.check(spec, table); err != nil {
		return nil, err
	}
	if in.Body.Kind == model.KindPurge && !in.Body.DryRun {
		if err := c.mayPurge(ctx, table); err != nil {
			return nil, err
		}
	}
	e := model.Execution{
		Source: table.Source, Table: table.Name.String(), Kind: in.Body.Kind, RequestedBy: c.User.Username,
		Request: model.Request{DryRun: in.Body.DryRun, Repair: in.Body.Repair},
	}
	if e.Kind == model.KindRestore {
		if e.Restore, err = s.restoreOf(ctx, c, table, *in.Body.Restore); err != nil {
			return nil, err
		}
	}
	if e.Kind == model.KindErase {
		if e.Erase, err = s.eraseOf(ctx, c, spec, table, *in.Body.Erase); err != nil {
			return nil, err
		}
	}
	if e, err = s.enqueue(ctx, c, e); err != nil {
		return nil, err
	}
	id := strconv.FormatInt(e.ID, 10)
	c.note("execution", id)
	return createdAt("/executions/"+id, c.viewExecution(e)), nil
}

// check refuses an execution that could do nothing, or that has an option which it would ignore.
func (r executionRequest) check(spec model.Spec, table access.Table) error {
	policy, _ := spec.Policy(table.Name)
	key := map[model.Kind]string{model.KindArchive: "archive_after", model.KindPurge: "purge_after", model.KindTier: "tier_after"}[r.Kind]
	switch {
	case key == "" && r.Kind != model.KindRestore && r.Kind != model.KindVerify && r.Kind != model.KindReclaim && r.Kind != model.KindErase:
		return invalid("kind", "write archive, purge, reclaim, restore, verify, tier or erase")
	case (r.Kind == model.KindErase) != (r.Erase != nil):
		return invalid("erase", `it goes with kind erase, which needs it, as in {"filter": "customer_id=eq.42"}`)
	case (r.Kind == model.KindRestore) != (r.Restore != nil):
		return invalid("restore", `it goes with kind restore, which needs it, as in {"filter": "id=eq.42"}`)
	case r.Repair && r.Kind != model.KindVerify:
		return invalid("repair", "it goes only with kind verify")
	case r.DryRun && (r.Kind == model.KindVerify || r.Kind == model.KindTier):
		return invalid("dry_run", "it goes only with kind archive, reclaim, purge, restore or erase")
	case key != "" && !slices.ContainsFunc(policy.Jobs(), func(job model.Job) bool { return job.Kind == r.Kind }):
		return invalid("kind", table.String()+" has no policy with "+key)
	case len(spec.Policies) == 0:
		return conflict("source " + table.Source + " has no policy, so nothing serves it: add one first")
	}
	return nil
}

func (s *Server) enqueue(ctx context.Context, c *call, e model.Execution) (model.Execution, error) {
	base, err := s.idBase(ctx, c.catalog, e.Source)
	if err != nil {
		return e, err
	}
	db, err := s.archives.Of(ctx, e.Source)
	if err != nil {
		return e, err
	}
	var waiting int
	err = db.Write.QueryRow(ctx, `SELECT count(*) FROM pgstow.executions WHERE source = $1 AND table_name = $2 AND status = 'queued'`,
		e.Source, e.Table).Scan(&waiting)
	if err != nil {
		return e, err
	}
	if waiting >= maxQueued {
		return e, tooMany("this table already has 20 executions queued: wait for them, or cancel some", 10*time.Second)
	}
	e, err = executions.Enqueue(ctx, db.Write, e)
	e.ID += base
	return e, err
}
