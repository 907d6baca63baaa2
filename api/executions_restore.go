package api

import (
	"context"
	"strings"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/query"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier"
)

type restoreRequest struct {
	Filter      string    `json:"filter,omitempty" maxLength:"16384" doc:"Column filters as for /archives, such as customer_id=eq.42&total=gt.10"`
	Where       string    `json:"where,omitempty" maxLength:"16384" doc:"For an admin: a SQL condition, in place of filter"`
	Into        string    `json:"into,omitempty" maxLength:"600" doc:"For an admin: a table on the source to fill instead"`
	Keep        model.Age `json:"keep,omitempty" maxLength:"100" doc:"How long the policy leaves the rows alone. Default: 30d"`
	WithParents bool      `json:"with_parents,omitempty" doc:"Also bring back the archived rows that these reference, from tables that one manages"`
}

func (r restoreRequest) check(c *call) error {
	if !c.Rights.Admin() && r.Where+r.Into != "" {
		return denied("restore: only an admin writes where, which is SQL, or into, which may name any table; use filter")
	}
	if (strings.Trim(r.Filter, "?& ") == "") == (strings.TrimSpace(r.Where) == "") {
		return invalid("restore.filter", "say which rows to restore, with either filter or where")
	}
	if err := model.CheckCondition(r.Where); err != nil {
		return invalid("restore.where", err.Error())
	}
	if _, err := model.ParseTableName(r.Into); r.Into != "" && err != nil {
		return invalid("restore.into", err.Error())
	}
	if _, err := r.Keep.Span(); err != nil {
		return invalid("restore.keep", err.Error())
	}
	return nil
}

// restoreOf turns a request into a restore that reaches only the rows that the caller may read.
func (s *Server) restoreOf(ctx context.Context, c *call, table access.Table, in restoreRequest) (*model.Restore, error) {
	if err := in.check(c); err != nil {
		return nil, err
	}
	c.note("rows", in.Filter+in.Where)
	restore := &model.Restore{Where: in.Where, Into: in.Into, Keep: in.Keep, WithParents: in.WithParents}
	rules := c.Rights.Rows(table)
	read, err := s.query(ctx, table, rules, in.Filter)
	if err != nil || strings.TrimSpace(in.Where) != "" {
		return restore, err
	}
	db, err := s.archives.Of(ctx, table.Source)
	if err != nil {
		return nil, err
	}
	wanted, err := query.Where(read.Table.Shape, in.Filter)
	if err != nil {
		return nil, readProblem(err)
	}
	if err := read.Check(ctx, db.Read); err != nil {
		return nil, readProblem(err)
	}
	allowed := rules.Visible(read.Table.Shape, wanted.Args)
	restore.Where, restore.Args = wanted.SQL+" AND "+allowed.SQL, allowed.Args

	if err := s.alertOnRestore(ctx, c, db.Read, read.Table, restore); err != nil {
		return nil, err
	}

	// Every table of the source gets its limit, since the family may grow before the restore runs.
	mirrors, err := archive.Tables(ctx, db.Write, table.Source)
	restore.Limits = map[string]model.Condition{}
	restore.ParentsOnlyFrom = []string{table.Name.String()}
	for _, mirror := range mirrors {
		if c.Rights.Can(access.Manage, access.Table{Source: table.Source, Name: mirror.Name}) {
			restore.ParentsOnlyFrom = append(restore.ParentsOnlyFrom, mirror.Name.String())
		}
		rows := c.Rights.Rows(access.Table{Source: table.Source, Name: mirror.Name})
		if c.rulesLeftBehind(mirror) {
			rows = access.Rights{}.Rows(table)
		}
		if rows.Limited() {
			restore.Limits[mirror.Name.String()] = rows.Visible(mirror.Shape, nil)
		}
	}
	return restore, err
}

// alertOnRestore treats asking for rows back as reading them.
func (s *Server) alertOnRestore(ctx context.Context, c *call, db pg.Querier, mirror archive.Table, restore *model.Restore) error {
	table := access.Table{Source: mirror.Source, Name: mirror.Name}
	rules := c.Rights.Rows(table)
	if len(rules.Alert) == 0 {
		return nil
	}
	alerting := rules.Alerting(mirror.Shape, restore.Args)
	var matches bool
	err := db.QueryRow(ctx, "SELECT EXISTS (SELECT FROM "+mirror.Cold()+" WHERE NOT _stow_hidden AND "+restore.Where+" AND "+alerting.SQL+")",
		tier.Args(alerting.Args)...).Scan(&matches)
	if matches {
		s.rowAlert(c, table)
	}
	return err
}
