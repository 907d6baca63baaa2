package query

import (
	"context"
	"errors"
	"strings"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier"
)

// The failures that are not a parameter's fault.
var (
	ErrTooSlow  = errors.New("the read took too long: filter on the key or the age column, or make an export")
	ErrChanging = errors.New("the table's columns are changing: try again")
	ErrBadRule  = errors.New("one of your row rules has a value that its column cannot hold, so no row is served: ask an admin to correct it")
)

const (
	queryCanceled     = "57014"
	undefinedColumn   = "42703"
	undefinedFunction = "42883"
	syntaxError       = "42601"
)

// explain turns PostgreSQL's complaint about a statement into one about the query.
func (q Query) explain(ctx context.Context, db pg.Querier, err error) error {
	switch code := pg.Code(err); {
	case errors.Is(ctx.Err(), context.DeadlineExceeded), code == queryCanceled && ctx.Err() == nil:
		return ErrTooSlow
	case code == undefinedColumn, pg.Contended(err):
		return ErrChanging
	case pg.Rejected(err):
		if fault := q.Check(ctx, db); fault != nil {
			return fault
		}
		// A pattern or a text search is parsed only once there is a row to try it on.
		for _, f := range leaves(q.filters) {
			if f.matchesPattern() && strings.HasPrefix(code, "22") || f.searchesText() && code == syntaxError {
				return f.blame(err)
			}
		}
	}
	return err
}

// Check has PostgreSQL judge each part of the query alone, without reading a row, and names the first that it refuses.
func (q Query) Check(ctx context.Context, db pg.Querier) error {
	try := func(clause span, blame func(err error) error) error {
		var s statement
		sql := "SELECT FROM " + q.live() + " " + clause(&s) + " LIMIT 0"
		_, err := db.Exec(ctx, sql, tier.Args(s.args)...)
		if pg.Code(err) == undefinedColumn {
			return ErrChanging
		} else if pg.Rejected(err) {
			return blame(err)
		}
		return err
	}
	for _, f := range leaves(q.filters) {
		if err := try(func(s *statement) string { return "WHERE " + s.filter(f) }, f.blame); err != nil {
			return err
		}
	}
	for _, c := range q.orderColumns() {
		err := try(fixed("ORDER BY "+pg.Ident(c.Name)), func(error) error { return refuse("order", "%q is of type %s, which has no order", c.Name, c.Type) })
		if err != nil {
			return err
		}
	}
	if err := try(func(s *statement) string { return "WHERE " + q.follows(s, 0) }, func(error) error { return errBadCursor }); err != nil {
		return err
	}
	return try(func(s *statement) string { return "WHERE " + s.wanted(q) + " AND " + s.alerting(q) }, func(error) error { return ErrBadRule })
}

func (f *filter) blame(err error) error {
	code, name, kind := pg.Code(err), f.column.Name, f.result().Type
	switch value := strings.Join(f.values, ","); {
	case f.keys != nil:
		return refuse("select", "the two ends of the link cannot be compared in the archive")
	case code == undefinedFunction || len(f.values) == 0:
		return refuseAs(code, name, "is of type %s, which this operator does not take", kind)
	case f.searchesText():
		return refuseAs(code, name, "%.100q is not a valid text search, or its language is unknown; wfts takes any words", value)
	case f.quantifier != "":
		return refuseAs(code, name, "%.100q is not a valid list such as {a,b}", value)
	case f.matchesPattern():
		return refuseAs(code, name, "%.100q is not a valid pattern", value)
	case strings.HasPrefix(kind, "time") && strings.Contains(value, " "):
		return refuseAs(code, name, "%.100q is not a valid %s; in a URL, write + as %%2B", value, kind)
	default:
		return refuseAs(code, name, "%.100q is not a valid %s", value, kind)
	}
}
