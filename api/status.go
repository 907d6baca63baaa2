package api

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/internal/history/sizes"
)

const statusesAtOnce = 8

func (s *Server) statusRoutes() {
	route(s, op{id: "status.list", method: http.MethodGet, path: "/status", summary: "Each source's lag and WAL held, and each table's state and size"}, s.listStatus)
	route(s, op{id: "status.samples", method: http.MethodGet, path: "/status/{table}/samples", summary: "A table's rows and bytes over time, oldest first"}, s.listSamples)
}

func (s *Server) status(ctx context.Context, spec model.Spec) (model.SourceStatus, error) {
	return s.caches.status.Get(ctx, spec.Source.Name, func(ctx context.Context) (model.SourceStatus, error) {
		return worker.Status(ctx, spec), nil
	})
}

func (s *Server) listStatus(ctx context.Context, c *call, in *page.Query) (*reply[list[model.SourceStatus]], error) {
	sources, err := pageOf(c.catalog.sourcesFor(c.Rights), *in, func(name string) string { return name })
	if err != nil {
		return nil, err
	}
	statuses := make([]model.SourceStatus, len(sources.Body.Items))
	var group errgroup.Group
	group.SetLimit(statusesAtOnce)
	for i, source := range sources.Body.Items {
		group.Go(func() (err error) {
			statuses[i], err = s.viewStatus(ctx, c, source)
			return err
		})
	}
	err = group.Wait()
	return item(list[model.SourceStatus]{statuses, sources.Body.NextCursor}), err
}

func (s *Server) viewStatus(ctx context.Context, c *call, source string) (model.SourceStatus, error) {
	spec, err := c.catalog.spec(source)
	if err != nil {
		return model.SourceStatus{}, err
	}
	status, err1 := s.status(ctx, spec)
	base, err2 := s.idBase(ctx, c.catalog, source)
	tables := []model.TableStatus{}
	for _, t := range status.Tables {
		if c.Rights.Can(access.See, access.TableOf(source, t.Table)) {
			tables = append(tables, c.viewTableStatus(spec, t, base))
		}
	}
	status.Tables = tables
	status = c.viewGovernance(status)
	if !c.maySeeErrors(access.Table{Source: source}) {
		// These texts name hosts, and may name other tables or quote their rows.
		status.Error = replaced(status.Error, "a database does not answer")
		status.RemovalHeld = replaced(status.RemovalHeld, "an admin must accept a restored database")
	}
	return status, errors.Join(err1, err2)
}

func replaced(text, with string) string {
	if text == "" {
		return ""
	}
	return with
}

func (c *call) viewTableStatus(spec model.Spec, t model.TableStatus, idBase int64) model.TableStatus {
	source := spec.Source.Name
	table := access.TableOf(source, t.Table)
	t.Parents = slices.DeleteFunc(slices.Clone(t.Parents), func(parent string) bool { return !c.Rights.Can(access.See, access.TableOf(source, parent)) })
	if c.Rights.Rows(table).Limited() {
		t = model.TableStatus{Table: t.Table, State: t.State, Paused: t.Paused, Hold: t.Hold, LagSeconds: t.LagSeconds, LastExecution: t.LastExecution}
	}
	if !c.Rights.Can(access.Manage, table) {
		t.Reason, t.LastExecution = "", nil
		return t
	}
	if t.LastExecution != nil {
		t.LastExecution = new(c.viewExecution(*t.LastExecution))
		t.LastExecution.ID += idBase
	}
	policy, _ := spec.Policy(table.Name)
	for _, job := range jobsOf(source, policy) {
		if job.NextRun != nil && (t.NextExecution == nil || job.NextRun.Before(*t.NextExecution)) {
			t.NextExecution = job.NextRun
		}
	}
	return t
}

type sampleQuery struct {
	Table string `path:"table" maxLength:"800"`
	Hours int    `query:"hours" minimum:"1" maximum:"9600" default:"24"`
}

func (s *Server) listSamples(ctx context.Context, c *call, in *sampleQuery) (*reply[list[sizes.Sample]], error) {
	table, err := s.table(ctx, c, in.Table, access.Read)
	if err != nil {
		return nil, err
	}
	if c.Rights.Rows(table).Limited() {
		return item(list[sizes.Sample]{Items: []sizes.Sample{}}), nil // They count hidden rows too.
	}
	db, err := s.archives.Of(ctx, table.Source)
	if err != nil {
		return nil, err
	}
	found, err := sizes.List(ctx, db.Read, table.Source, table.Name, time.Duration(in.Hours)*time.Hour)
	return item(list[sizes.Sample]{Items: found}), err
}

// sample records every source that no other node has recorded in this period.
func (s *Server) sample(ctx context.Context) error {
	known, err := s.current(ctx)
	if err != nil {
		return err
	}
	// Numbering needs a quorum, so it is done now and not left to a reader who may have none.
	if _, err := s.idRanges(ctx, known, slices.Sorted(maps.Keys(known.sources))); err != nil {
		return err
	}
	at := time.Now().Truncate(sizes.Period)
	var group errgroup.Group
	group.SetLimit(statusesAtOnce)
	for source := range known.sources {
		group.Go(func() error {
			if err := s.sampleSource(ctx, known, source, at); err != nil {
				return fmt.Errorf("source %s: %w", source, err)
			}
			return nil
		})
	}
	return group.Wait()
}

func (s *Server) sampleSource(ctx context.Context, known *catalog, source string, at time.Time) error {
	ctx, cancel := context.WithTimeout(ctx, sizes.Period)
	defer cancel()
	spec, err := known.spec(source)
	if err != nil || len(spec.Policies) == 0 {
		return err
	}
	db, err := s.archives.At(ctx, spec.Source.Archive)
	if err != nil {
		return err
	}
	if taken, err := sizes.Taken(ctx, db.Write, source, at); taken || err != nil {
		return err
	}
	status := worker.Status(ctx, spec)
	if status.Error != "" || len(status.Tables) == 0 {
		return nil // A gap in the chart is truer than a fall to zero.
	}
	if err := sizes.Store(ctx, db.Write, status, at); err != nil || at.Minute() != 0 {
		return err
	}
	return sizes.Thin(ctx, db.Write, source)
}
