package worker

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/lineage"
	"github.com/pgstow/pgstow/retention"
)

// purgeRule is which rows of a table's history one policy lets go.
type purgeRule struct {
	policy model.Policy
	table  archive.Table
	zone   string
	// age is SQL for what a row's time counts from, and ageType its type.
	age     string
	ageType uint32
	// overrides are those that must be judged. cutoffs has the policy's own cutoff and then one for each; nil is never.
	overrides []model.Override
	cutoffs   []*time.Time
	// latest is the latest of them. candidates is the condition for the rows before it, which is exact if there are no overrides.
	latest     time.Time
	candidates string
	// verdicts names the temporary table that judge has made, if any.
	verdicts string
}

// newPurgeRule fails with a *catalog.Problem if the archive cannot judge the policy, which must purge.
func newPurgeRule(ctx context.Context, db pg.Querier, policy model.Policy, t archive.Table, zone string) (*purgeRule, error) {
	r := &purgeRule{policy: policy, table: t, zone: retention.Zone(policy, zone), age: "_stow_archived_at", ageType: pgtype.TimestamptzOID}
	if err := r.readOverrides(ctx, db); err != nil {
		return nil, err
	}
	if err := r.readCutoffs(ctx, db); err != nil {
		return nil, fmt.Errorf("work out the purge cutoffs of %s: %w", t.Name, err)
	}
	switch {
	case policy.PurgeFrom != model.PurgeFromAge:
		r.candidates = archive.ArchivedBefore(r.latest)
	case policy.AgeExpression != "":
		if err := r.readExpression(ctx, db); err != nil {
			return nil, err
		}
		r.candidates = r.older(timeLiteral(&r.latest))
	default:
		cutoff, err := retention.NewCutoff(ctx, db, policy, t.Shape, zone, r.latest)
		if err != nil {
			return nil, err
		}
		r.age, r.ageType, r.candidates = pg.Ident(cutoff.Column.Name), cutoff.Column.OID, cutoff.Older("")
	}
	return r, nil
}

// plain reports whether the rule is only that rows were archived before a time.
func (r *purgeRule) plain() bool {
	return r.policy.PurgeFrom != model.PurgeFromAge && len(r.overrides) == 0
}

// conditions lists the SQL by which the rule judges rows.
func (r *purgeRule) conditions() []string {
	return append(pg.Each(r.overrides, func(o model.Override) string { return o.Where }), r.candidates)
}

func (r *purgeRule) readOverrides(ctx context.Context, db pg.Querier) error {
	r.overrides = r.policy.PurgeOverrides()
	if len(r.overrides) == 0 {
		return nil
	}
	if _, err := lineage.Compile(ctx, db, r.table.Name, r.table.Shape, r.firstMatch()); lineage.Refusal(err) == "" {
		return err
	}
	all := r.overrides
	r.overrides = nil
	for _, o := range all {
		err := lineage.CompileCondition(ctx, db, r.table.Name, r.table.Shape, o.Where)
		switch reason := lineage.Refusal(err); {
		case err == nil:
			r.overrides = append(r.overrides, o)
		case reason == "":
			return err
		case o.PurgeAfter != "":
			return catalog.Refuse("overrides", "use only the row's own columns and PostgreSQL's built-in functions and types, or take out its purge_after",
				"overrides: %q has a purge_after, so the archive must judge its where, and cannot: %s", o.Name, reason)
		case o.ArchiveAfter != model.Never: // The rows of one that never archives do not arrive by it.
			return catalog.Refuse("overrides", "move it after every override that has a purge_after, or use only the row's own columns in it",
				"overrides: %q comes before one with a purge_after, so the archive must judge its where, and cannot: %s", o.Name, reason)
		}
	}
	return nil
}

// firstMatch is SQL for the place in cutoffs of the override that applies to a row.
func (r *purgeRule) firstMatch() string {
	var sql strings.Builder
	for i, o := range r.overrides {
		fmt.Fprintf(&sql, " WHEN %s THEN %d", pg.Enclose(o.Where), i+1)
	}
	return "CASE" + sql.String() + " ELSE 0 END"
}

func (r *purgeRule) readCutoffs(ctx context.Context, db pg.Querier) error {
	intervals := pg.Each(append([]model.Override{{}}, r.overrides...), func(o model.Override) string {
		if age := r.policy.PurgeAge(o); age != model.Never {
			return age.Or("").Interval()
		}
		return ""
	})
	rows, _ := db.Query(ctx, `SELECT now() - nullif(age, '')::interval FROM unnest($1::text[]) WITH ORDINALITY AS ages (age, n) ORDER BY n`, intervals)
	var err error
	r.cutoffs, err = pgx.CollectRows(rows, pgx.RowTo[*time.Time])
	for _, cutoff := range r.cutoffs {
		if cutoff != nil && cutoff.After(r.latest) {
			r.latest = cutoff.UTC()
		}
	}
	return err
}

var perSecond = map[string]int64{"s": 1, "ms": 1_000, "us": 1_000_000}

func (r *purgeRule) readExpression(ctx context.Context, db pg.Querier) (err error) {
	const fix = "use only the row's own columns and PostgreSQL's built-in functions and types in it, or count from archived_at"
	r.age = pg.Enclose(r.policy.AgeExpression)
	r.ageType, err = lineage.Compile(ctx, db, r.table.Name, r.table.Shape, r.policy.AgeExpression)
	if reason := lineage.Refusal(err); reason != "" {
		return catalog.Refuse("purge_from", fix, "purge_from: age needs the archive to evaluate the age_expression of %s, and it cannot: %s", r.table.Name, reason)
	}
	dated := slices.Contains([]uint32{pgtype.TimestamptzOID, pgtype.TimestampOID, pgtype.DateOID}, r.ageType)
	counted := slices.Contains([]uint32{pgtype.Int4OID, pgtype.Int8OID, pgtype.NumericOID, pgtype.Float8OID}, r.ageType) && r.policy.AgeUnit != ""
	if err == nil && !dated && !counted {
		return catalog.Refuse("purge_from", fix, "purge_from: age needs a time, and in the archive the age_expression of %s gives none", r.table.Name)
	}
	return err
}

func timeLiteral(at *time.Time) string {
	if at == nil {
		return "NULL::timestamptz"
	}
	return pg.Literal(at.UTC().Format(time.RFC3339Nano)) + "::timestamptz"
}

// older is the condition for rows whose age is before a timestamptz, by the same rules as removal.
func (r *purgeRule) older(cutoff string) string {
	zone := pg.Literal(r.zone)
	switch r.ageType {
	case pgtype.TimestamptzOID:
		return r.age + " < " + cutoff
	case pgtype.TimestampOID:
		return fmt.Sprintf("%s < %s AT TIME ZONE %s AND %[1]s AT TIME ZONE %[3]s < %[2]s", r.age, cutoff, zone)
	case pgtype.DateOID:
		return fmt.Sprintf("%s < (%s AT TIME ZONE %s)::date", r.age, cutoff, zone)
	}
	return fmt.Sprintf("%s < floor(extract(epoch FROM %s) * %d)::bigint", r.age, cutoff, perSecond[r.policy.AgeUnit])
}

// values is SQL for all that the overrides can see of a row, as text.
func (r *purgeRule) values() string {
	sql := r.firstMatch()
	names := pg.Each(lineage.Mentioned(sql, r.table.Name, r.table.Shape), func(c model.Column) string { return pg.Ident(c.Name) })
	for _, name := range []string{"_stow_state", "_stow_archived_at"} {
		if strings.Contains(strings.ToLower(sql), name) {
			names = append(names, name)
		}
	}
	return `ROW(` + strings.Join(names, ", ") + `)::text COLLATE "C"`
}

// judge gives the condition for the rows that are due. The overrides are tried once for each distinct combination
// of the values that they read, not once for each row, so that a thousand of them cost little more than one.
func (r *purgeRule) judge(ctx context.Context, db pg.Querier, space *lineage.Space) (string, error) {
	if len(r.overrides) == 0 {
		return r.candidates, nil
	}
	if err := space.Fetch(ctx, r.table.ID, r.candidates); err != nil {
		return "", err
	}
	r.verdicts = space.Temporary("verdicts")
	rows, values := space.Rows(r.table.ID, lineage.History)+" AS "+pg.Ident(r.table.Name.Name), r.values()
	_, err := db.Exec(ctx, fmt.Sprintf(`
		CREATE TEMP TABLE %[1]s AS SELECT _stow_values, _stow_rule, (ARRAY[%[2]s])[_stow_rule + 1] AS _stow_cutoff
		FROM (SELECT %[3]s AS _stow_values, %[4]s AS _stow_rule FROM %[5]s
		      WHERE _stow_id IN (SELECT min(_stow_id) FROM %[5]s WHERE %[6]s GROUP BY %[3]s) OFFSET 0) AS judged;
		CREATE INDEX ON %[1]s USING hash (_stow_values); ANALYZE %[1]s`,
		r.verdicts, pg.Join(r.cutoffs, timeLiteral), values, r.firstMatch(), rows, r.candidates))
	if err != nil {
		return "", fmt.Errorf("apply the overrides to the history of %s: %w", r.table.Name, err)
	}
	return fmt.Sprintf("%s AND EXISTS (SELECT FROM %s WHERE _stow_values = %s AND %s)", r.candidates, r.verdicts, values, r.older("_stow_cutoff")), nil
}

// countByOverride counts the rows that meet a condition by the override that applies to them, after judge.
func (r *purgeRule) countByOverride(ctx context.Context, db pg.Querier, space *lineage.Space, where string) (map[string]int64, error) {
	if r.verdicts == "" {
		return nil, nil
	}
	rows, _ := db.Query(ctx, fmt.Sprintf(`
		SELECT _stow_rule, sum(due.rows)::bigint FROM (SELECT %s AS _stow_values, count(*) AS rows FROM %s AS %s WHERE %s GROUP BY 1) AS due
		JOIN %s USING (_stow_values) WHERE _stow_rule > 0 GROUP BY 1`, r.values(), space.Rows(r.table.ID, lineage.History), pg.Ident(r.table.Name.Name), where, r.verdicts))
	var (
		rule  int
		count int64
	)
	counts := map[string]int64{}
	_, err := pgx.ForEachRow(rows, []any{&rule, &count}, func() error {
		counts[r.overrides[rule-1].Name] = count
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("count the history of %s by override: %w", r.table.Name, err)
	}
	return counts, nil
}
