package discover

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

const (
	samplePages = 1000
	sampleTime  = 5 * time.Second
	bucketCount = 40
	// Dates outside the years 1 to 9999 are markers such as infinity, and JSON cannot spell them.
	earliest, latest = -62135596800, 253402300798
)

// ErrNoAgeColumn means that the table or column is absent, or cannot date a row.
var ErrNoAgeColumn = errors.New("not an age column")

// Histogram estimates how a table's rows are spread over time.
type Histogram struct {
	// Buckets are of equal width, oldest first.
	Buckets []Bucket `json:"buckets"`
	// Undated counts the rows whose age is NULL or infinite.
	Undated int64 `json:"undated"`
	// SampledPercent is the part of the table that was read; at 100 the counts are exact.
	SampledPercent float64 `json:"sampled_percent"`
}

// Bucket counts the rows dated from From up to To.
type Bucket struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
	Rows int64     `json:"rows"`
}

// Ages samples a column for at most five seconds. unit is the age_unit of an integer column, else
// empty. A timestamp or date is read as UTC.
func Ages(ctx context.Context, db pg.Querier, table model.TableName, column, unit string) (Histogram, error) {
	ctx, cancel := context.WithTimeout(ctx, sampleTime)
	defer cancel()
	var kind string
	var pages float64
	err := db.QueryRow(ctx, `
		SELECT y.typname,
		       (SELECT sum(pg_relation_size(relid)) / current_setting('block_size')::int
		        FROM (SELECT relid FROM pg_partition_tree(a.attrelid) UNION SELECT a.attrelid) parts)::float8
		FROM pg_attribute a JOIN pg_type d ON d.oid = a.atttypid
		JOIN pg_type y ON y.oid = coalesce(nullif(d.typbasetype, 0), d.oid)
		WHERE a.attrelid = to_regclass($1) AND a.attname = $2 AND a.attnum > 0`, pg.Table(table), column).Scan(&kind, &pages)
	if errors.Is(err, pgx.ErrNoRows) {
		return Histogram{}, fmt.Errorf("%w: the source has no column %s in %s", ErrNoAgeColumn, model.Spell(column), table)
	} else if err != nil {
		return Histogram{}, fmt.Errorf("sample %s: %w", table, err)
	}
	seconds, err := inSeconds(column, kind, unit)
	if err != nil {
		return Histogram{}, err
	}
	percent := min(100, 100*samplePages/max(pages, 1))
	rows, _ := db.Query(ctx, fmt.Sprintf(`SELECT coalesce((%s)::float8, 'Infinity') FROM %s TABLESAMPLE SYSTEM ($1)`,
		seconds, pg.Table(table)), float32(percent))
	sample, err := pgx.CollectRows(rows, pgx.RowTo[float64])
	if err != nil {
		return Histogram{}, fmt.Errorf("sample %s within %s: %w", table, sampleTime, err)
	}
	return spread(sample, percent), nil
}

// inSeconds is SQL for the column as seconds since 1970.
func inSeconds(column, kind, unit string) (string, error) {
	perSecond := map[string]int{"s": 1, "ms": 1e3, "us": 1e6}[unit]
	switch {
	case kind == "timestamptz" || kind == "timestamp" || kind == "date":
		return "extract(epoch FROM " + pg.Ident(column) + ")", nil
	case kind != "int4" && kind != "int8":
		return "", fmt.Errorf("%w: %s is of type %s; choose a timestamptz, timestamp, date or integer", ErrNoAgeColumn, model.Spell(column), kind)
	case perSecond == 0:
		return "", fmt.Errorf("%w: %s is an integer, so give age_unit as s, ms or us", ErrNoAgeColumn, model.Spell(column))
	}
	return fmt.Sprintf("%s / %d", pg.Ident(column), perSecond), nil
}

func spread(sample []float64, percent float64) Histogram {
	scale := func(n int) int64 { return int64(math.Round(float64(n) * 100 / percent)) }
	size := len(sample)
	dated := slices.DeleteFunc(sample, func(s float64) bool { return s < earliest || s > latest })
	h := Histogram{Buckets: []Bucket{}, Undated: scale(size - len(dated)), SampledPercent: percent}
	if len(dated) == 0 {
		return h
	}
	first, end := int64(math.Floor(slices.Min(dated))), int64(math.Floor(slices.Max(dated)))+1
	width := (end - first + bucketCount - 1) / bucketCount
	counts := make([]int, (end-first+width-1)/width)
	for _, s := range dated {
		counts[(int64(math.Floor(s))-first)/width]++
	}
	for i, n := range counts {
		from := first + int64(i)*width
		h.Buckets = append(h.Buckets, Bucket{time.Unix(from, 0).UTC(), time.Unix(min(from+width, end), 0).UTC(), scale(n)})
	}
	return h
}
