package query

import (
	"context"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

const gathered = "pg_temp.pgstow_gathered"

// All visits every wanted row as it was at one moment, in order, and reports whether any was under
// an alert rule. The connection must be the caller's own, to close afterwards.
//
// The rows are gathered in a temporary table first. That way the archive's tables are locked for one
// scan only, however slow the visitor or the store, and each file is read once whatever the order.
func (q Query) All(ctx context.Context, conn *pgx.Conn, store *model.ObjectStore, visit func(parquetfile.Row) error) (alerting bool, err error) {
	if err := q.gather(ctx, conn, store); err != nil {
		return false, q.explain(ctx, conn, err)
	}
	var s statement
	sql := "SELECT " + pg.Names("", q.needed) + ", " + s.alerting(q) + " AS _stow_alert FROM " + gathered + " ORDER BY " + q.orderBy()
	if q.Limit > 0 {
		sql += " LIMIT " + s.value(strconv.Itoa(q.Limit), "int")
	}
	sql += " OFFSET " + s.value(strconv.Itoa(q.Offset), "int")
	project := q.projector()
	err = tier.EachRow(ctx, conn, sql, tier.Args(s.args), func(row parquetfile.Row) error {
		alerting = alerting || string(row[len(q.needed)]) == "t"
		return visit(project(row))
	})
	return alerting, err
}

func (q Query) gather(ctx context.Context, conn *pgx.Conn, store *model.ObjectStore) error {
	var s statement
	var listing tier.Listing
	columns, where := including(q.needed, q.judged()...), s.wanted(q)+" AND "+q.follows(&s, 0)
	err := q.inSnapshot(ctx, conn, func(tx pgx.Tx) (err error) {
		parts := pg.Each(q.relations(), func(from string) string {
			return "SELECT " + pg.Names("", columns) + " FROM " + from + " WHERE " + where
		})
		if _, err := tx.Exec(ctx, "CREATE TABLE "+gathered+" AS "+strings.Join(parts, " UNION ALL "), tier.Args(s.args)...); err != nil {
			return err
		}
		listing, err = tier.List(ctx, tx, q.Table.ID)
		return err
	})
	if err != nil {
		return err
	}
	match := tier.Match{Files: tier.Files{DB: conn, Store: store}, Table: q.Table, Where: model.Condition{SQL: where, Args: s.args}}
	return match.CopyInto(ctx, listing, gathered, columns)
}
