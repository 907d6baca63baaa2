package retention

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// lockPatience is how long work that only reads keeps trying for a table that a migration has locked.
const lockPatience = 30 * time.Second

// sampleRows is how many rows a policy's SQL is tried on, and its age_unit judged by.
const sampleRows = 200

// Refusals lists the reasons why no row may be removed under the policy as it stands. It only reads.
func (r *Removal) Refusals(ctx context.Context) (problems []*catalog.Problem, err error) {
	problems = r.Family.RemovalProblems()
	for _, check := range []func(context.Context) error{r.checkCounting, r.checkLargeObjects, r.checkWhere, r.checkOverrides, r.checkLinks, r.checkAge} {
		err := check(ctx)
		if problem, refused := errors.AsType[*catalog.Problem](err); refused {
			problems = append(problems, problem)
		} else if err != nil {
			return problems, fmt.Errorf("check the policy of %s: %w", r.Family.Root().Name, err)
		}
	}
	return problems, nil
}

func (r *Removal) checkCounting(ctx context.Context) error {
	var counting bool
	if err := r.Source.Pool.QueryRow(ctx, `SELECT current_setting('track_counts')::boolean`).Scan(&counting); err != nil || counting {
		return err
	}
	return catalog.Refuse("track_counts", "ALTER SYSTEM RESET track_counts; SELECT pg_reload_conf(); and reset it for the database and for pgstow's role too",
		"track_counts is off on the source, so pgstow cannot check what a removal did, and removes nothing")
}

const readOnlyViolation = "25006"

// rejectsSQL reports whether the source refused a policy's SQL: for its text, its type or a value, or because it writes.
func rejectsSQL(err error) bool {
	const parameterMissing = "08P01"
	return pg.Rejected(err) || pg.Code(err) == readOnlyViolation || pg.Code(err) == parameterMissing
}

func refuseSQL(key string, err error) *catalog.Problem {
	fix := "write one SQL condition that only reads, such as status = 'closed'"
	code, _, _ := strings.Cut(key, " ")
	switch code {
	case "age_expression":
		fix = "write one SQL expression that only reads and gives a row's time, such as coalesce(finished_at, created_at)"
	case "keep_last":
		fix = "list in per only columns whose type can be sorted"
	}
	return catalog.Refuse(code, fix, "the source rejects the policy's %s: %v", key, err)
}

// try runs a query where nothing can be written.
func (r *Removal) try(ctx context.Context, sql string) error {
	return r.read(ctx, func(ctx context.Context, tx pgx.Tx) error {
		return rowset.Scan(ctx, tx.Conn().PgConn(), sql, nil, func([][]byte) {})
	})
}

// tryCondition refuses a condition that the source cannot plan, or that tries to write when it is evaluated on the table's
// first rows. key says which part of the policy it is.
func (r *Removal) tryCondition(ctx context.Context, key, condition, from string) error {
	if err := r.try(ctx, "EXPLAIN SELECT FROM "+from+" WHERE "+condition); rejectsSQL(err) {
		return refuseSQL(key, err)
	} else if err != nil {
		return err
	}
	err := r.try(ctx, fmt.Sprintf("SELECT %s FROM %s LIMIT %d", condition, from, sampleRows))
	switch {
	case pg.Code(err) == readOnlyViolation:
		return refuseSQL(key, err)
	case pg.Rejected(err):
		return nil // It failed on a row's value, and the policy's other conditions may keep that row from it.
	}
	return err
}

func (r *Removal) checkWhere(ctx context.Context) error {
	if where := r.Family.Policy.Where; where != "" {
		return r.tryCondition(ctx, "where", pg.Enclose(where), r.Family.Root().From())
	}
	return nil
}

func (r *Removal) checkOverrides(ctx context.Context) error {
	return r.checkSomeOverrides(ctx, r.Family.Policy.Overrides)
}

// checkSomeOverrides tries them all at once, and halves them only to name the one at fault.
func (r *Removal) checkSomeOverrides(ctx context.Context, overrides []model.Override) error {
	if len(overrides) == 0 {
		return nil
	}
	// An array makes the source evaluate every one, where CASE would stop at the first that is true.
	all := "ARRAY[" + pg.Join(overrides, func(o model.Override) string { return pg.Enclose(o.Where) + " IS TRUE" }) + "] <> '{}'"
	err := r.tryCondition(ctx, fmt.Sprintf("overrides entry %q", overrides[0].Name), all, r.Family.Root().From())
	if _, refused := errors.AsType[*catalog.Problem](err); !refused || len(overrides) == 1 {
		return err
	}
	if err := r.checkSomeOverrides(ctx, overrides[:len(overrides)/2]); err != nil {
		return err
	}
	return r.checkSomeOverrides(ctx, overrides[len(overrides)/2:])
}

func (r *Removal) checkLinks(ctx context.Context) error {
	for _, ref := range r.Family.References() {
		if ref.Where == "" {
			continue
		}
		if err := r.tryCondition(ctx, "references entry for "+ref.ChildName.String(), pg.Enclose(ref.Where), catalog.From(ref.ChildName, ref.ChildPartitioned)); err != nil {
			return err
		}
	}
	return nil
}

func (r *Removal) checkAge(ctx context.Context) error {
	root, c := r.Family.Root(), r.Cutoff
	if c.expression != "" {
		if err := r.tryCondition(ctx, "age_expression", c.expression+" IS NULL", root.From()); err != nil {
			return err
		}
	}
	if c.keepLast != nil {
		if err := r.try(ctx, "EXPLAIN SELECT "+c.keepLast.rank+" FROM "+root.From()); rejectsSQL(err) {
			return refuseSQL("keep_last", err)
		} else if err != nil {
			return err
		}
	}
	if !c.dated() || isTime(c.Column) {
		return nil
	}
	var values []int64
	err := r.read(ctx, func(ctx context.Context, tx pgx.Tx) error {
		return tx.QueryRow(ctx, fmt.Sprintf("SELECT ARRAY(SELECT %s::bigint FROM %s WHERE %[1]s > 0 LIMIT %[3]d)", c.Age(self(root)), root.From(), sampleRows)).Scan(&values)
	})
	if rejectsSQL(err) {
		return nil // The removal reports a value that the expression cannot take.
	} else if err != nil {
		return err
	}
	if problem := ageUnitProblem(r.Family.Policy, values); problem != nil {
		return problem
	}
	return nil
}

// ageUnitProblem refuses a unit under which some positive values of an integer age make no sense. Seconds read as
// milliseconds fall in January 1970, and would all be due at once; milliseconds read as seconds would never be.
func ageUnitProblem(p model.Policy, values []int64) *catalog.Problem {
	between := func(unit string, from, until int) func(int64) bool {
		at := func(year int) int64 { return time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC).Unix() }
		return func(value int64) bool { return value/perSecond[unit] >= at(from) && value/perSecond[unit] < at(until) }
	}
	const earliest, latest = 1972, 2200
	tooEarly := slices.DeleteFunc(slices.Clone(values), func(value int64) bool { return !between(p.AgeUnit, 1970, earliest)(value) })
	suspects, fix := tooEarly, "use a column that counts from 1970, or an age_expression that gives a time"
	plausible := len(values) == 0 || slices.ContainsFunc(values, between(p.AgeUnit, earliest, latest))
	if !plausible {
		suspects = values
	}
	for _, unit := range []string{"s", "ms", "us"} {
		if i := slices.IndexFunc(suspects, between(unit, 2000, 2100)); i >= 0 {
			plausible, suspects, fix = false, suspects[i:], "set age_unit to "+unit
			break
		}
	}
	if plausible {
		return nil
	}
	return catalog.Refuse("age_unit", fix, "age_unit %s dates rows of %s in the year %d", p.AgeUnit, p.Name(), 1970+suspects[0]/perSecond[p.AgeUnit]/31_556_952)
}

// checkLargeObjects refuses a table whose rows point at large objects. The archive would keep only their numbers,
// and lo_manage or vacuumlo would delete the objects once their rows had left.
func (r *Removal) checkLargeObjects(ctx context.Context) error {
	for _, t := range r.Family.Members {
		for _, c := range t.Shape.Columns {
			if c.OID != pgtype.OIDOID && c.OID != pgtype.OIDArrayOID {
				continue
			}
			found, err := r.holdsLargeObjects(ctx, t, c)
			if err != nil {
				return err
			}
			if found {
				return catalog.Refuse("large_objects", "move the content into a bytea column, or leave the table on the source",
					"column %s of %s points at large objects, which logical replication does not carry to the archive", model.Spell(c.Name), t.Name)
			}
		}
	}
	return nil
}

func (r *Removal) holdsLargeObjects(ctx context.Context, t *catalog.Table, c model.Column) (found bool, err error) {
	if c.SourceType == "lo" || strings.HasSuffix(c.SourceType, ".lo") {
		return true, nil
	}
	value := "t." + pg.Ident(c.Name) + "::oid"
	if c.OID == pgtype.OIDArrayOID {
		value = "ANY(" + value + "[])"
	}
	err = r.read(ctx, func(ctx context.Context, tx pgx.Tx) error {
		return tx.QueryRow(ctx, fmt.Sprintf(`
			SELECT EXISTS (SELECT FROM pg_largeobject_metadata) AND EXISTS (SELECT FROM %s AS t JOIN pg_largeobject_metadata AS m ON m.oid = %s)`,
			t.From(), value)).Scan(&found)
	})
	return found, err
}
