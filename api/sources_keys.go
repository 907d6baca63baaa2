package api

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	pgcatalog "github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/discover"
)

// tableKeysView is what a policy of a table can name.
type tableKeysView struct {
	Columns []sourceColumn   `json:"columns" nullable:"false"`
	Keys    []foreignKeyView `json:"keys" nullable:"false" doc:"The foreign keys that lead to the table, at any depth, from tables that one may know of"`
}

type sourceColumn struct {
	Name string `json:"name"`
	Type string `json:"type"`
}

type foreignKeyView struct {
	Name     string   `json:"name" doc:"As an entry of children or unlink spells it"`
	Table    string   `json:"table"`
	Columns  []string `json:"columns" nullable:"false"`
	Parent   string   `json:"parent"`
	OnDelete string   `json:"on_delete,omitempty" enum:"cascade,set null,set default"`
}

var deleteActions = map[string]string{"c": "cascade", "n": "set null", "d": "set default"}

func (s *Server) tableKeys(ctx context.Context, c *call, in *sourceTablePath) (*reply[tableKeysView], error) {
	source, err := c.source(in.Source)
	if err != nil {
		return nil, err
	}
	name, err := model.ParseTableName(in.Table)
	if err != nil {
		return nil, invalid("table", err.Error())
	}
	if err := c.may(access.Manage, access.Table{Source: in.Source, Name: name}); err != nil {
		return nil, err
	}
	tables, err := s.discovered(ctx, c, in.Source)
	if err != nil {
		return nil, err
	}
	known := func(name model.TableName) bool {
		return slices.ContainsFunc(tables, func(t discover.Table) bool { return t.Table == name.String() })
	}
	survey, err := visitSource(ctx, source.URL, func(conn *pgx.Conn) (survey *pgcatalog.Survey, err error) {
		everything := model.Policy{Table: name.String(), Children: model.Children{All: true}}
		err = pgcatalog.SnapshotWithRetry(ctx, conn, func(tx pgx.Tx) (err error) {
			survey, err = pgcatalog.Read(ctx, tx, pgcatalog.Query{Policies: []model.Policy{everything}})
			return err
		})
		return survey, err
	})
	if err != nil {
		return nil, err
	}
	family := survey.Families[0]
	if !known(name) || len(family.Members) == 0 {
		return nil, notFound("the source has no table " + name.String())
	}
	view := tableKeysView{Keys: []foreignKeyView{}}
	view.Columns = each(family.Root().Shape.Columns, func(c model.Column) sourceColumn { return sourceColumn{c.Name, c.SourceType} })
	for _, ref := range family.References() {
		if parent := family.Member(ref.Parent).Name; known(parent) && known(ref.ChildName) {
			view.Keys = append(view.Keys, foreignKeyView{ref.KeyName().String(), ref.ChildName.String(), ref.ChildColumns, parent.String(), deleteActions[ref.OnDelete]})
		}
	}
	return item(view), nil
}
