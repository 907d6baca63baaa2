package discover

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Suggestion is a table, with what a first policy for it could say.
type Suggestion struct {
	Table
	// UniqueIndex names an index that could identify the rows of a table that has no key.
	UniqueIndex string
	// Owned lists the tables that children: owned would follow first, and Pointing those whose foreign keys it would stop at.
	Owned, Pointing []string
	// References are links that column names hint at, and no foreign key declares.
	References []model.Reference
}

// Suggest looks closer at the largest tables, and samples their values, until it has seen most that have an age column.
// A table that is locked, slow or unreadable is judged by its names alone.
func Suggest(ctx context.Context, db pg.Querier, tables []Table, most int) ([]Suggestion, error) {
	var suggestions []Suggestion
	for i, dated := 0, 0; i < len(tables) && i < 10*most && dated < most; i++ {
		s := Suggestion{Table: tables[i]}
		if err := s.sampleAges(ctx, db); fatal(err) {
			return nil, fmt.Errorf("sample %s: %w", s.Table.Table, err)
		}
		if len(s.AgeColumns) > 0 {
			dated++
		} else if i >= most {
			continue
		}
		if err := s.readKeys(ctx, db); err != nil {
			return nil, fmt.Errorf("read the keys of %s: %w", s.Table.Table, err)
		}
		if err := s.guessReferences(ctx, db); err != nil {
			return nil, fmt.Errorf("look for links to %s: %w", s.Table.Table, err)
		}
		suggestions = append(suggestions, s)
	}
	return suggestions, nil
}

// fatal tells a lost connection from a statement that the server refused or timed out.
func fatal(err error) bool { return err != nil && pg.Code(err) == "" }

func (t Table) name() model.TableName { return model.TableName{Schema: t.Schema, Name: t.Name} }

// sampled is a FROM item for some rows from all over a table of that size.
func sampled(name model.TableName, bytes int64) string {
	return fmt.Sprintf("(SELECT * FROM %s TABLESAMPLE SYSTEM (%g) LIMIT 20000) AS sample", pg.Table(name), min(100, 100*200*8192/float64(max(bytes, 1))))
}

// sampleAges judges each integer column by its values, where it has any.
func (s *Suggestion) sampleAges(ctx context.Context, db pg.Querier) error {
	integers := slices.DeleteFunc(slices.Clone(s.candidates), func(c AgeColumn) bool {
		return !c.integer() || namesNoTime.MatchString(c.Name) || namesDuration.MatchString(c.Name)
	})
	if len(integers) == 0 {
		return nil
	}
	// Zero and -1 commonly stand for never, and a few outliers should not decide.
	var low, high []*int64
	quantile := func(fraction string) string {
		return pg.Join(integers, func(c AgeColumn) string {
			return fmt.Sprintf("percentile_disc(%s) WITHIN GROUP (ORDER BY %s::bigint) FILTER (WHERE %[2]s > 0)", fraction, pg.Ident(c.Name))
		})
	}
	err := db.QueryRow(ctx, fmt.Sprintf("SELECT ARRAY[%s], ARRAY[%s] FROM %s", quantile("0.05"), quantile("0.95"), sampled(s.name(), s.Bytes))).Scan(&low, &high)
	if err != nil {
		return err
	}
	for i, c := range integers {
		if low[i] == nil {
			continue
		}
		s.AgeColumns = slices.DeleteFunc(s.AgeColumns, func(other AgeColumn) bool { return other.Name == c.Name })
		if c.Unit, c.Sampled = unitOf(*low[i], *high[i]), true; c.Unit != "" {
			s.AgeColumns = append(s.AgeColumns, c)
		}
	}
	rank(s.AgeColumns, s.PartitionKey)
	return nil
}

// unitOf finds the unit in which a range of integers reads as times between 1995 and ten years from now, if there is one.
// Beside the values of age_unit it knows ns.
func unitOf(low, high int64) string {
	first, last := time.Date(1995, 1, 1, 0, 0, 0, 0, time.UTC).Unix(), time.Now().AddDate(10, 0, 0).Unix()
	for unit, perSecond := range map[string]int64{"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9} {
		if low/perSecond >= first && high/perSecond <= last {
			return unit
		}
	}
	return ""
}

func (s *Suggestion) readKeys(ctx context.Context, db pg.Querier) error {
	err := db.QueryRow(ctx, `
		SELECT coalesce((SELECT x.relname FROM pg_index i JOIN pg_class x ON x.oid = indexrelid
		                 WHERE indrelid = $1::text::regclass AND indisunique AND indisvalid AND indimmediate AND indpred IS NULL AND indexprs IS NULL
		                   AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = indrelid AND attnum = ANY(indkey[0:indnkeyatts - 1]) AND NOT attnotnull)
		                 ORDER BY indnkeyatts, x.relname LIMIT 1), '')`, pg.Table(s.name())).Scan(&s.UniqueIndex)
	if fatal(err) {
		return err
	}
	var (
		child  model.TableName
		clears bool
	)
	rows, _ := db.Query(ctx, `
		SELECT DISTINCT n.nspname, c.relname, confdeltype IN ('n', 'd')
		FROM pg_constraint k JOIN pg_class c ON c.oid = conrelid JOIN pg_namespace n ON n.oid = relnamespace
		WHERE contype = 'f' AND confrelid = $1::text::regclass AND conrelid <> confrelid AND conparentid = 0 ORDER BY 1, 2`, pg.Table(s.name()))
	_, err = pgx.ForEachRow(rows, []any{&child.Schema, &child.Name, &clears}, func() error {
		if clears {
			s.Pointing = append(s.Pointing, child.String())
		} else {
			s.Owned = append(s.Owned, child.String())
		}
		return nil
	})
	if fatal(err) {
		return err
	}
	return nil
}
