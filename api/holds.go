package api

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/internal/history/query"
	"github.com/pgstow/pgstow/internal/pg/lineage"
)

func (s *Server) holdRoutes() {
	const one = "/holds/{name}"
	route(s, op{id: "hold.list", method: http.MethodGet, path: "/holds", summary: "List the legal holds on rows of the tables that one manages"}, s.listHolds)
	route(s, op{id: "hold.create", method: http.MethodPost, path: "/holds", summary: "Place a legal hold on some rows and their children", status: http.StatusCreated}, s.createHold)
	route(s, op{id: "hold.preview", method: http.MethodPost, path: "/holds/preview", summary: "Count the rows that a hold would cover now", repeatable: true}, s.previewHold)
	route(s, op{id: "hold.get", method: http.MethodGet, path: one, summary: "Read a hold"},
		func(_ context.Context, c *call, in *namePath) (*reply[holdView], error) {
			h, err := c.hold(in.Name)
			return item(c.viewHold(h)), err
		})
	route(s, op{id: "hold.rows", method: http.MethodGet, path: one + "/rows", summary: "Count the rows that a hold covers now"},
		func(ctx context.Context, c *call, in *namePath) (*reply[list[model.HeldRows]], error) {
			h, err := c.hold(in.Name)
			if err != nil {
				return nil, err
			}
			return c.countHeld(ctx, h)
		})
	route(s, op{id: "hold.lift", method: http.MethodDelete, path: one, summary: "Lift a hold; it ends once purge_delay has passed", need: admin}, s.liftHold)
}

type holdTarget struct {
	Table  string `json:"table" maxLength:"800" doc:"source.schema.table, source.table, or a plain name that only one of your tables has"`
	Filter string `json:"filter,omitempty" maxLength:"16384" doc:"Column filters as for /archives, such as customer_id=eq.42"`
	Where  string `json:"where,omitempty" maxLength:"16384" doc:"For an admin: a SQL condition over the table's own columns, in place of filter"`
}

type holdRequest struct {
	Name   string `json:"name" maxLength:"63"`
	Table  string `json:"table" maxLength:"800" doc:"source.schema.table, source.table, or a plain name that only one of your tables has"`
	Filter string `json:"filter,omitempty" maxLength:"16384" doc:"Column filters as for /archives, such as customer_id=eq.42"`
	Where  string `json:"where,omitempty" maxLength:"16384" doc:"For an admin: a SQL condition over the table's own columns, in place of filter"`
	Reason string `json:"reason" maxLength:"2000"`
}

type holdView struct {
	Name     string     `json:"name"`
	Table    string     `json:"table"`
	Filter   string     `json:"filter,omitempty"`
	Where    string     `json:"where,omitempty" doc:"Shown to an admin"`
	Reason   string     `json:"reason"`
	PlacedBy string     `json:"placed_by"`
	PlacedAt time.Time  `json:"placed_at"`
	LiftedBy string     `json:"lifted_by,omitempty"`
	EndsAt   *time.Time `json:"ends_at,omitempty" doc:"Set once it is lifted: when purge_delay lets it end"`
}

// viewHold leaves out the filter and the reason where they may name rows that the caller's row rules hide.
func (c *call) viewHold(h model.Hold) holdView {
	table := access.TableOf(h.Source, h.Table)
	view := holdView{Name: h.Name, Table: table.String(), PlacedBy: h.PlacedBy, PlacedAt: h.PlacedAt, LiftedBy: h.LiftedBy, EndsAt: h.EndsAt}
	if !c.Rights.Rows(table).Limited() || h.PlacedBy == c.User.Username {
		view.Filter, view.Reason = h.Filter, h.Reason
	}
	if c.Rights.Admin() && h.Filter == "" {
		view.Where = h.Where
	}
	return view
}

func (c *call) managesHold(h model.Hold) bool {
	return c.Rights.Can(access.Manage, access.TableOf(h.Source, h.Table))
}

func (c *call) hold(name string) (model.Hold, error) {
	h, err := registry.GetHold(c.catalog.state, name)
	if errors.Is(err, kv.ErrNotFound) || err == nil && !c.managesHold(h) {
		return model.Hold{}, c.absent("hold")
	}
	return h, err
}

func (s *Server) listHolds(_ context.Context, c *call, in *page.Query) (*reply[list[holdView]], error) {
	all, err := registry.Holds(c.catalog.state, "")
	if err != nil {
		return nil, err
	}
	managed := slices.DeleteFunc(all, func(h model.Hold) bool { return !c.managesHold(h) })
	return pageOf(each(managed, c.viewHold), *in, func(h holdView) string { return h.Name })
}

// conditionOf turns a request's filter, or an admin's where, into SQL over a table. field names them in refusals.
func (s *Server) conditionOf(ctx context.Context, c *call, table access.Table, field, filter, where string) (string, error) {
	if !c.Rights.Admin() && where != "" {
		return "", denied(field + "where: only an admin writes SQL; use filter")
	}
	if (strings.Trim(filter, "?& ") == "") == (strings.TrimSpace(where) == "") {
		return "", invalid(field+"filter", "say which rows, with either filter or where")
	}
	if strings.TrimSpace(where) != "" {
		if err := model.CheckCondition(where); err != nil {
			return "", invalid(field+"where", err.Error())
		}
		return where, nil
	}
	mirror, err := s.mirror(ctx, table)
	if err != nil {
		return "", err
	}
	condition, err := query.Where(mirror.Shape, filter)
	if err != nil {
		return "", readProblem(err)
	}
	return lineage.Inline(condition), nil
}

// prepareHold checks a hold that the caller asks for.
func (s *Server) prepareHold(ctx context.Context, c *call, in holdRequest) (model.Hold, error) {
	table, err := s.table(ctx, c, in.Table, access.Manage)
	if err != nil {
		return model.Hold{}, err
	}
	spec, err := c.catalog.spec(table.Source)
	if err != nil {
		return model.Hold{}, err
	}
	h := model.Hold{Name: in.Name, Table: table.Name.String(), Filter: in.Filter, Reason: in.Reason}
	if h.Where, err = s.conditionOf(ctx, c, table, "", in.Filter, in.Where); err != nil {
		return h, err
	}
	h, err = worker.PrepareHold(ctx, spec, h)
	if refused, is := errors.AsType[*model.KeyError](err); is && refused.Key == "where" && in.Filter != "" {
		return h, invalid("filter", refused.Err.Error())
	}
	return h, err
}

func (s *Server) createHold(ctx context.Context, c *call, in *body[holdRequest]) (*created[holdView], error) {
	h, err := s.prepareHold(ctx, c, in.Body)
	if err != nil {
		return nil, err
	}
	c.note("hold", h.Name)
	c.note("reason", h.Reason)
	spec, err := c.catalog.spec(h.Source)
	if err != nil {
		return nil, err
	}
	err = s.store.Update(ctx, func(tx *kv.Tx) (err error) {
		h, err = registry.PlaceHold(tx, h, c.User.Username)
		return err
	})
	if err != nil {
		return nil, err
	}
	s.awaitPurges(ctx, spec)
	return createdAt("/holds/"+h.Name, c.viewHold(h)), nil
}

// awaitPurges delays the reply to a new hold until no purge that began without it can still commit. The hold is
// stored either way, and an archive that does not answer commits nothing.
func (s *Server) awaitPurges(ctx context.Context, spec model.Spec) {
	ctx, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	if err := worker.AwaitPurges(ctx, spec); err != nil {
		s.log.Warn("a hold is stored, but a purge that was running may have finished one more batch", "source", spec.Source.Name, "error", err)
	}
}

func (s *Server) previewHold(ctx context.Context, c *call, in *body[holdTarget]) (*reply[list[model.HeldRows]], error) {
	h, err := s.prepareHold(ctx, c, holdRequest{Name: "preview", Table: in.Body.Table, Filter: in.Body.Filter, Where: in.Body.Where, Reason: "preview"})
	if err != nil {
		return nil, err
	}
	return c.countHeld(ctx, h)
}

// countHeld counts what a hold covers in those tables of which the caller may read every row.
func (c *call) countHeld(ctx context.Context, h model.Hold) (*reply[list[model.HeldRows]], error) {
	if err := c.mayReadWhole(ctx, []access.Table{access.TableOf(h.Source, h.Table)}, "the count would include rows that your row rules hide"); err != nil {
		return nil, err
	}
	spec, err := c.catalog.spec(h.Source)
	if err != nil {
		return nil, err
	}
	counts, err := worker.PreviewHold(ctx, spec, h)
	if err != nil {
		return nil, err
	}
	return item(list[model.HeldRows]{Items: slices.DeleteFunc(counts, func(t model.HeldRows) bool {
		table := access.TableOf(h.Source, t.Table)
		return !c.Rights.Can(access.Read, table) || c.mayReadWhole(ctx, []access.Table{table}, hiddenReason) != nil
	})}), nil
}

func (s *Server) liftHold(ctx context.Context, c *call, in *namePath) (*nothing, error) {
	return nil, s.store.Update(ctx, func(tx *kv.Tx) error {
		h, err := registry.GetHold(tx, in.Name)
		if err != nil {
			return err
		}
		if err := unchanged(c, c.viewHold(h)); err != nil {
			return err
		}
		if h, err = registry.LiftHold(tx, in.Name, c.User.Username); err != nil {
			return err
		}
		c.note("table", access.TableOf(h.Source, h.Table).String())
		c.note("ends_at", h.EndsAt.Format(time.RFC3339))
		return nil
	})
}

// underRowHold reports whether a hold on rows is on a policy's table.
func (c *call) underRowHold(p registry.Policy) bool {
	all, err := registry.Holds(c.catalog.state, p.Source)
	return err != nil || slices.ContainsFunc(all, func(h model.Hold) bool { return h.Table == p.Name().String() })
}

// viewGovernance narrows a status's holds, pending purges and undone erasures to what the caller may know.
func (c *call) viewGovernance(status model.SourceStatus) model.SourceStatus {
	manages := func(table string) bool {
		return table == "" && c.Rights.Admin() || table != "" && c.Rights.Can(access.Manage, access.TableOf(status.Source, table))
	}
	status.Holds = slices.DeleteFunc(slices.Clone(status.Holds), func(h model.HoldStatus) bool { return !manages(h.Table) })
	status.PendingPurges = slices.DeleteFunc(slices.Clone(status.PendingPurges), func(p model.PendingPurge) bool { return !manages(p.Table) })
	if c.Rights.Admin() {
		return status
	}
	status.UndoneErasures = nil
	for i, h := range status.Holds {
		status.Holds[i].Problem = replaced(h.Problem, "it can no longer be evaluated: ask an admin")
	}
	for i, p := range status.PendingPurges {
		if c.Rights.Rows(access.TableOf(status.Source, p.Table)).Limited() {
			status.PendingPurges[i].Rows = nil
		}
	}
	return status
}
