package api

import (
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/pg"
)

func (s *Server) activityRoutes() {
	route(s, op{id: "activity.create", method: http.MethodPost, path: "/activities", status: http.StatusCreated,
		summary: "Record a client's own event in the audit log, and try it against the alert rules"}, s.createActivity)
}

type activityRequest struct {
	Action string                     `json:"action,omitempty" maxLength:"100" default:"view" doc:"The client's word for what happened"`
	Table  string                     `json:"table,omitempty" maxLength:"800" doc:"A table that you may read"`
	Row    map[string]json.RawMessage `json:"row,omitempty" maxProperties:"1600" doc:"Values of the row concerned, by column. Only the names are recorded"`
	Detail map[string]string          `json:"detail,omitempty" maxProperties:"20" doc:"Recorded as given"`
}

type activityView struct {
	RequestID string `json:"request_id" doc:"Finds it in the audit log"`
	Action    string `json:"action"`
	Table     string `json:"table,omitempty"`
}

// createActivity files every event under its own action and the caller's name, so that no client can forge another entry.
func (s *Server) createActivity(ctx context.Context, c *call, in *body[activityRequest]) (*body[activityView], error) {
	view := activityView{RequestID: c.id, Action: in.Body.Action}
	if in.Body.Table == "" && len(in.Body.Row) > 0 {
		return nil, invalid("table", "say which table the row is from")
	}
	if len(c.Rights.Grants()) == 0 {
		return nil, denied("an account with no roles records no activities")
	}
	if in.Body.Table != "" {
		table, err := s.table(ctx, c, in.Body.Table, access.Read)
		if err != nil {
			return nil, err
		}
		if err := s.alertOnRow(ctx, c, table, in.Body.Row); err != nil {
			return nil, err
		}
		view.Table = table.String()
	}
	c.note("activity", in.Body.Action)
	if len(in.Body.Row) > 0 {
		c.note("columns", strings.Join(slices.Sorted(maps.Keys(in.Body.Row)), ", "))
	}
	for key, value := range in.Body.Detail {
		c.note("client."+key, value)
	}
	return &body[activityView]{view}, nil
}

// alertOnRow lets the archive judge a row by the caller's alert rules on the columns that the row has.
func (s *Server) alertOnRow(ctx context.Context, c *call, table access.Table, row map[string]json.RawMessage) error {
	rules, judged := c.Rights.Rows(table), map[string]json.RawMessage{}
	rules.Alert = slices.DeleteFunc(rules.Alert, func(rule access.Rule) bool { return row[rule.Field] == nil })
	for _, rule := range rules.Alert {
		judged[rule.Field] = row[rule.Field]
	}
	if len(judged) == 0 {
		return nil
	}
	mirror, err := s.mirror(ctx, table)
	if err != nil {
		return err
	}
	db, err := s.archives.Of(ctx, table.Source)
	if err != nil {
		return err
	}
	text, err := json.Marshal(judged)
	if err != nil {
		return err
	}
	alerting := rules.Alerting(mirror.Shape, []string{string(text)})
	var matches bool
	err = db.Read.QueryRow(ctx, "SELECT "+alerting.SQL+" FROM jsonb_populate_record(NULL::"+mirror.View()+", $1::text::jsonb)",
		each(alerting.Args, func(arg string) any { return arg })...).Scan(&matches)
	if pg.Rejected(err) {
		return invalid("row", "a value does not fit the type of its column")
	}
	if matches {
		s.rowAlert(c, table)
	}
	return err
}
