package retention

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
)

// overrideCutoffs are the cutoffs of a policy that has overrides.
type overrideCutoffs struct {
	// each has the policy's own cutoff first, then one for each override. It is nil where rows never leave.
	each []*Cutoff
	// latest is the last of them, which no due row is younger than.
	latest Cutoff
}

// CutoffAt works out which rows of the policy's table are due at a moment of the source's clock.
// zone is the source's, for a policy that names none.
func (p Plan) CutoffAt(ctx context.Context, zone string, now time.Time) (Cutoff, error) {
	policy := p.Family.Policy
	terms, err := p.ageTerms(ctx, zone)
	if err != nil {
		return Cutoff{}, err
	}
	ages := []model.Age{cmp.Or(policy.ArchiveAfter, model.Never)}
	for _, o := range policy.Overrides {
		ages = append(ages, cmp.Or(o.ArchiveAfter, ages[0]))
	}
	cutoffs, err := terms.before(ctx, p.Source.Pool, policy.AgeUnit, now, ages)
	if err != nil {
		return Cutoff{}, err
	}
	c := cutoffs[0]
	if len(policy.Overrides) > 0 {
		c.overrides = newOverrideCutoffs(cutoffs, ages)
		if latest := c.overrides.latest; ages[0] == model.Never {
			c.Time, c.Value = latest.Time, latest.Value
		}
	}
	var problem *catalog.Problem
	if c.keepLast, problem = p.newKeepLast(c); problem != nil {
		return Cutoff{}, problem
	}
	return c, nil
}

func newOverrideCutoffs(cutoffs []Cutoff, ages []model.Age) *overrideCutoffs {
	o := &overrideCutoffs{each: make([]*Cutoff, len(ages)), latest: cutoffs[0]}
	found := false
	for i, c := range cutoffs {
		if ages[i] == model.Never {
			continue
		}
		if o.each[i] = &c; !found || c.Time.After(o.latest.Time) {
			o.latest, found = c, true
		}
	}
	return o
}

// ageTerms is a cutoff without its moment: the column or expression that dates a row, and its type.
func (p Plan) ageTerms(ctx context.Context, zone string) (Cutoff, error) {
	policy := p.Family.Policy
	c := Cutoff{zone: Zone(policy, zone)}
	var problem *catalog.Problem
	switch {
	case policy.AgeColumn != "":
		c.Column, problem = AgeColumn(policy, p.Root().Shape)
	case policy.AgeExpression != "":
		c.expression = pg.Enclose(policy.AgeExpression)
		var err error
		if c.Column, err = p.typeOf(ctx, c.expression); rejectsSQL(err) {
			return c, refuseSQL("age_expression", err)
		} else if err != nil {
			return c, fmt.Errorf("find the type of the age_expression of %s: %w", policy.Name(), err)
		}
		problem = ageTypeProblem(policy, c.Column)
	}
	if problem != nil {
		return c, problem
	}
	return c, nil
}

// typeOf asks the source for the type of an expression over the policy's table, without running it.
func (p Plan) typeOf(ctx context.Context, expression string) (c model.Column, err error) {
	err = p.Source.Pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		described, err := conn.Conn().PgConn().Prepare(ctx, "", "SELECT "+expression+" FROM "+p.Family.Root().From(), nil)
		if err != nil {
			return err
		}
		c.OID = described.Fields[0].DataTypeOID
		return conn.QueryRow(ctx, `SELECT format_type($1, -1)`, c.OID).Scan(&c.Type)
	})
	c.SourceType = c.Type
	return c, err
}

// Due is the condition for the rows of a family's own table that are to leave, unless keep_last keeps them.
func (c Cutoff) Due(f *catalog.Family) string {
	prefix := self(f.Root())
	terms := []string{c.Older(prefix)}
	if c.overrides != nil {
		terms = []string{c.overrides.latest.Older(prefix)}
	}
	if f.Policy.Where != "" {
		terms = append(terms, pg.Enclose(f.Policy.Where))
	}
	if c.overrides != nil {
		terms = append(terms, c.olderThanItsOverride(f))
	}
	return strings.Join(terms, " AND ")
}

// olderThanItsOverride compares a row with the cutoff of the first override that it meets. The age is computed once.
func (c Cutoff) olderThanItsOverride(f *catalog.Family) string {
	age, bound := c.Age(self(f.Root())), func(c Cutoff) string { return c.Value }
	switch {
	case !c.dated():
		age, bound = "0", func(Cutoff) string { return "1" }
	case c.Column.OID == pgtype.TimestampOID:
		age, bound = c.Moment(age, ""), Cutoff.instant
	}
	if !slices.ContainsFunc(c.overrides.each, func(c *Cutoff) bool { return c != nil }) {
		return "false"
	}
	return age + " < " + byOverride(f.Policy, func(i int) string {
		if c.overrides.each[i] == nil {
			return "NULL"
		}
		return bound(*c.overrides.each[i])
	})
}

// byOverride is an expression that gives value(i) for a row of the ith override, from 1, and value(0) for a row of none.
func byOverride(p model.Policy, value func(i int) string) string {
	if len(p.Overrides) == 0 {
		return value(0)
	}
	var sql strings.Builder
	sql.WriteString("CASE")
	for i, o := range p.Overrides {
		sql.WriteString(" WHEN " + pg.Enclose(o.Where) + " THEN " + value(i+1))
	}
	return sql.String() + " ELSE " + value(0) + " END"
}

// overrideNumber is an expression for the place of a row's override in the policy, from 1, or 0.
func overrideNumber(p model.Policy) string {
	return byOverride(p, func(i int) string { return fmt.Sprint(i) })
}

// namedCounts turns counts by overrideNumber into counts by name.
func namedCounts(p model.Policy, counts map[int32]int64) map[string]int64 {
	named := map[string]int64{}
	for number, rows := range counts {
		if number > 0 && rows > 0 {
			named[p.Overrides[number-1].Name] = rows
		}
	}
	return named
}
