package api

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/control/alerts"
)

func (s *Server) alertRoutes() {
	route(s, op{id: "alert.list", method: http.MethodGet, path: "/alerts", summary: "What needs attention, newest first"}, s.listAlerts)
	route(s, op{id: "alert.dismiss", method: http.MethodDelete, path: "/alerts/{id}", summary: "Dismiss an alert; a condition that lasts raises it again"}, s.dismissAlert)
}

// alertsFor lists the alerts on what the caller manages. Those about what someone did are for
// admins alone, so that nobody learns that they are watched, or dismisses the evidence.
func (s *Server) alertsFor(c *call) ([]alerts.Alert, error) {
	all, err := s.options.Alerts.List(c.catalog.state)
	all = slices.DeleteFunc(all, func(a alerts.Alert) bool {
		if a.Subject != "" {
			return !c.Rights.Admin()
		}
		return !c.Rights.Can(access.Manage, access.TableOf(a.Source, a.Table))
	})
	for i, a := range all {
		// A message may quote a value from PostgreSQL's error, or count rows.
		if !c.maySeeErrors(access.TableOf(a.Source, a.Table)) {
			all[i].Message = strings.ReplaceAll(a.Kind, "_", " ") + ": " + hiddenReason
		}
	}
	return all, err
}

type alertQuery struct {
	page.Query
	State string `query:"state" enum:"active,all" default:"active" doc:"all adds those resolved in the last week"`
}

func (s *Server) listAlerts(_ context.Context, c *call, in *alertQuery) (*reply[list[alerts.Alert]], error) {
	all, err := s.alertsFor(c)
	if err != nil {
		return nil, err
	}
	all = slices.DeleteFunc(all, func(a alerts.Alert) bool { return in.State != "all" && !a.Active() })
	return pageOf(all, in.Query, func(a alerts.Alert) string { return fmt.Sprintf("%019d %s", math.MaxInt64-a.RaisedAt.UnixNano(), a.ID) })
}

func (s *Server) dismissAlert(_ context.Context, c *call, in *idPath) (*nothing, error) {
	all, err := s.alertsFor(c)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(all, func(a alerts.Alert) bool { return a.ID == in.ID })
	if i < 0 {
		return nil, c.absent("alert")
	}
	if !c.maySeeErrors(access.TableOf(all[i].Source, all[i].Table)) {
		return nil, denied("only someone who may read an alert's message dismisses it")
	}
	c.note("kind", all[i].Kind)
	c.note("about", access.TableOf(all[i].Source, all[i].Table).String())
	s.options.Alerts.Dismiss(all[i])
	return nil, nil
}
