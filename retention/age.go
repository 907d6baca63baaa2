package retention

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
)

// AgeColumn finds a policy's age column: by its exact name, as SQL spells it, or by a name that it once had.
func AgeColumn(p model.Policy, shape model.Shape) (model.Column, *catalog.Problem) {
	names := []string{p.AgeColumn}
	if parts, err := model.SplitName(p.AgeColumn); err == nil && len(parts) == 1 {
		names = append(names, parts[0])
	}
	active := shape.Active()
	for _, is := range []func(model.Column, string) bool{
		func(c model.Column, name string) bool { return c.Name == name },
		func(c model.Column, name string) bool { return slices.Contains(c.Former, name) },
	} {
		for _, name := range names {
			if i := slices.IndexFunc(active, func(c model.Column) bool { return is(c, name) }); i >= 0 {
				if problem := ageTypeProblem(p, active[i]); problem != nil {
					return model.Column{}, problem
				}
				return active[i], nil
			}
		}
	}
	fix := "set age_column to a timestamptz, timestamp, date or integer column"
	if dated := slices.DeleteFunc(active, func(c model.Column) bool { return !isTime(c) }); len(dated) > 0 {
		fix = "set age_column to one of: " + pg.Join(dated, func(c model.Column) string { return model.Spell(c.Name) })
	}
	return model.Column{}, catalog.Refuse("age_column", fix, "%s has no column %s", p.Name(), p.AgeColumn)
}

func isTime(c model.Column) bool {
	return c.OID == pgtype.TimestamptzOID || c.OID == pgtype.TimestampOID || c.OID == pgtype.DateOID
}

func ageTypeProblem(p model.Policy, c model.Column) *catalog.Problem {
	integer := c.OID == pgtype.Int4OID || c.OID == pgtype.Int8OID
	refuse := func(fix string) *catalog.Problem {
		return catalog.Refuse("age_column", fix, "the age column %s of %s has type %s", model.Spell(c.Name), p.Name(), c.SourceType)
	}
	switch {
	case integer && p.AgeUnit == "":
		return refuse("set age_unit to s, ms or us, for the unit in which it counts from 1970")
	case c.OID == pgtype.Int4OID && p.AgeUnit != "s":
		return refuse("set age_unit to s: 32 bits cannot hold today's date in a smaller unit, so every row would seem old")
	case isTime(c) && p.AgeUnit != "":
		return refuse("remove age_unit, which is for integer columns")
	case !integer && !isTime(c):
		return refuse("choose a timestamptz, timestamp or date column, or an integer with age_unit")
	}
	return nil
}

var perSecond = map[string]int64{"s": 1, "ms": 1_000, "us": 1_000_000}

// Cutoff is a moment, and what it is in an age column's own terms.
type Cutoff struct {
	Time   time.Time
	Column model.Column
	// Value is a literal of the column's type, ready for SQL. Rows below it are due.
	Value string
	zone  string
}

// NewCutoff expresses a moment in a policy's age column. zone is the source's, for a policy that names none.
func NewCutoff(ctx context.Context, db pg.Querier, p model.Policy, shape model.Shape, zone string, at time.Time) (Cutoff, error) {
	column, problem := AgeColumn(p, shape)
	if problem != nil {
		return Cutoff{}, problem
	}
	c := Cutoff{Time: at, Column: column, zone: Zone(p, zone)}
	if !isTime(column) {
		c.Value = fmt.Sprintf("(%d)::bigint", at.UnixMicro()/(1_000_000/perSecond[p.AgeUnit]))
		return c, nil
	}
	if column.OID == pgtype.TimestamptzOID {
		c.zone = "UTC"
	}
	// A date is due only when the whole of that day is.
	var value string
	err := db.QueryRow(ctx, `SELECT ($1::timestamptz AT TIME ZONE $2)::`+column.Type+`::text`, at, c.zone).Scan(&value)
	c.Value = pg.Literal(value) + "::" + column.Type
	return c, err
}

// Zone is the zone of a policy's wall-clock times.
func Zone(p model.Policy, sourceZone string) string {
	if p.TimeZone != "" {
		return p.TimeZone
	}
	return sourceZone
}

// Older is the condition for rows older than the cutoff. It suits both databases, and an index on the column.
func (c Cutoff) Older(prefix string) string {
	name := prefix + pg.Ident(c.Column.Name)
	condition := name + " < " + c.Value
	if c.Column.OID == pgtype.TimestampOID {
		// A wall-clock time that occurs twice, as clocks go back, is taken as the later.
		condition += fmt.Sprintf(" AND %s AT TIME ZONE %s < %s::timestamptz", name, pg.Literal(c.zone), pg.Literal(c.Time.UTC().Format(time.RFC3339Nano)))
	}
	return condition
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

// Due is the condition for the rows of a family's own table that are to leave.
func (c Cutoff) Due(f *catalog.Family) string {
	condition := c.Older(self(f.Root()))
	if where := strings.TrimSpace(f.Policy.Where); where != "" {
		condition += " AND (\n" + where + "\n)" // The line breaks end a trailing comment.
	}
	return condition
}

// Ago reads a database's clock, and goes back by an age.
func Ago(ctx context.Context, db pg.Querier, age model.Age) (at time.Time, err error) {
	span, err := age.Span()
	if err == nil {
		err = db.QueryRow(ctx, `SELECT now() - $1::text::interval`, span.Interval()).Scan(&at)
	}
	return at.UTC(), err
}
