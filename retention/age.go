package retention

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
)

// AgeColumn finds a policy's age column: by its exact name, as SQL spells it, or by a name that it once had.
func AgeColumn(p model.Policy, shape model.Shape) (model.Column, *catalog.Problem) {
	if column, found := catalog.FindColumn(shape, p.AgeColumn); found {
		if problem := ageTypeProblem(p, column); problem != nil {
			return model.Column{}, problem
		}
		return column, nil
	}
	fix := "set age_column to a timestamptz, timestamp, date or integer column"
	if dated := slices.DeleteFunc(shape.Active(), func(c model.Column) bool { return !isTime(c) }); len(dated) > 0 {
		names := pg.Each(dated, func(c model.Column) string { return model.Spell(c.Name) })
		fix = "set age_column to one of: " + strings.Join(names, ", ")
		if nearest := model.Nearest(p.AgeColumn, names); nearest != "" {
			fix = "the nearest name is " + nearest + "; " + fix
		}
	}
	return model.Column{}, catalog.Refuse("age_column", fix, "%s has no column %s", p.Name(), p.AgeColumn)
}

func isTime(c model.Column) bool {
	return c.OID == pgtype.TimestamptzOID || c.OID == pgtype.TimestampOID || c.OID == pgtype.DateOID
}

func ageTypeProblem(p model.Policy, c model.Column) *catalog.Problem {
	integer := c.OID == pgtype.Int4OID || c.OID == pgtype.Int8OID
	refuse := func(fix string) *catalog.Problem {
		if p.AgeExpression != "" {
			return catalog.Refuse("age_expression", fix, "the age_expression of %s has type %s", p.Name(), c.SourceType)
		}
		return catalog.Refuse("age_column", fix, "the age column %s of %s has type %s", model.Spell(c.Name), p.Name(), c.SourceType)
	}
	switch {
	case integer && p.AgeUnit == "":
		return refuse("set age_unit to s, ms or us, for the unit in which it counts from 1970")
	case c.OID == pgtype.Int4OID && p.AgeUnit != "s":
		return refuse("set age_unit to s: 32 bits cannot hold today's date in a smaller unit, so every row would seem old")
	case isTime(c) && p.AgeUnit != "":
		return refuse("remove age_unit, which is for integers")
	case !integer && !isTime(c):
		return refuse("choose a timestamptz, timestamp or date, or an integer with age_unit")
	}
	return nil
}

var perSecond = map[string]int64{"s": 1, "ms": 1_000, "us": 1_000_000}

// Cutoff is a moment, and what it is in the terms of a policy's age.
type Cutoff struct {
	Time time.Time
	// Column is the age column. For an age_expression it has only a type, and for a policy without an age nothing.
	Column model.Column
	// Value is a literal of the column's type, ready for SQL. Rows below it are due.
	Value string
	zone  string
	// expression is the policy's age_expression, in parentheses.
	expression string
	// overrides and keepLast are set by Plan.CutoffAt for a policy that has them.
	overrides *overrideCutoffs
	keepLast  *keepLast
}

// NewCutoff expresses a moment in a policy's age column. zone is the source's, for a policy that names none.
func NewCutoff(ctx context.Context, db pg.Querier, p model.Policy, shape model.Shape, zone string, at time.Time) (Cutoff, error) {
	column, problem := AgeColumn(p, shape)
	if problem != nil {
		return Cutoff{}, problem
	}
	cutoffs, err := Cutoff{Column: column, zone: Zone(p, zone)}.before(ctx, db, p.AgeUnit, at, []model.Age{""})
	if err != nil {
		return Cutoff{}, err
	}
	return cutoffs[0], nil
}

// before gives the cutoff that lies each of some ages before a moment, in the same terms as c.
func (c Cutoff) before(ctx context.Context, db pg.Querier, unit string, moment time.Time, ages []model.Age) ([]Cutoff, error) {
	if c.Column.OID == pgtype.TimestamptzOID {
		c.zone = "UTC"
	}
	valueType := "timestamp"
	if isTime(c.Column) {
		valueType = c.Column.Type // A date is due only when the whole of that day is.
	}
	rows, _ := db.Query(ctx, `
		SELECT at, (at AT TIME ZONE $2)::`+valueType+`::text
		FROM unnest($3::text[]) WITH ORDINALITY AS a (age, n), LATERAL (SELECT $1::timestamptz - age::interval) AS c (at) ORDER BY n`,
		moment, c.zone, pg.Each(ages, func(age model.Age) string { return age.Or("").Interval() }))
	cutoffs, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (Cutoff, error) {
		err := row.Scan(&c.Time, &c.Value)
		c.Time, c.Value = c.Time.UTC(), pg.Literal(c.Value)+"::"+valueType
		if c.dated() && !isTime(c.Column) {
			c.Value = fmt.Sprintf("(%d)::bigint", c.Time.UnixMicro()/(1_000_000/perSecond[unit]))
		}
		return c, err
	})
	if pg.Rejected(err) {
		return nil, catalog.Refuse("time_zone", "use a name from pg_timezone_names", "the database does not know the time zone %s", c.zone)
	}
	return cutoffs, err
}

// Zone is the zone of a policy's wall-clock times.
func Zone(p model.Policy, sourceZone string) string {
	if p.TimeZone != "" {
		return p.TimeZone
	}
	return sourceZone
}

func (c Cutoff) dated() bool { return c.Column.OID != 0 }

// Age is the SQL for a row's age. prefix is empty, or an alias and a dot.
func (c Cutoff) Age(prefix string) string {
	if c.expression != "" {
		return c.expression
	}
	return prefix + pg.Ident(c.Column.Name)
}

// Older is the condition for rows older than the cutoff. It suits both databases, and an index on the column.
func (c Cutoff) Older(prefix string) string {
	if !c.dated() {
		return "true"
	}
	condition := c.Age(prefix) + " < " + c.Value
	if c.Column.OID == pgtype.TimestampOID {
		// A wall-clock time that occurs twice, as clocks go back, is taken as the later. nullif
		// keeps the planner from counting this as a second range, which would cut its estimate to a third.
		condition += fmt.Sprintf(" AND nullif(%s < %s, false) IS NOT NULL", c.Moment(c.Age(prefix), ""), c.instant())
	}
	return condition
}

func (c Cutoff) instant() string {
	return pg.Literal(c.Time.UTC().Format(time.RFC3339Nano)) + "::timestamptz"
}

// Moment is an expression for a value of the age column as a timestamptz.
func (c Cutoff) Moment(value, unit string) string {
	switch {
	case !isTime(c.Column):
		return fmt.Sprintf("to_timestamp(%s / %d.0)", value, perSecond[unit])
	case c.Column.OID == pgtype.TimestamptzOID:
		return value
	}
	return value + "::timestamp AT TIME ZONE " + pg.Literal(c.zone)
}

// Ago reads a database's clock, and goes back by an age.
func Ago(ctx context.Context, db pg.Querier, age model.Age) (at time.Time, err error) {
	span, err := age.Span()
	if err != nil {
		return at, err
	}
	if err := db.QueryRow(ctx, `SELECT now() - $1::text::interval`, span.Interval()).Scan(&at); err != nil {
		return at, fmt.Errorf("read the database's clock: %w", err)
	}
	return at.UTC(), nil
}
