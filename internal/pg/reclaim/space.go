package reclaim

import (
	"context"
	"fmt"
	"math"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/pg"
)

// Part is one file's size, and an estimate of what it would take if it were written anew.
type Part struct{ Bytes, Needs int64 }

// Free is the space that the file could give back.
func (p Part) Free() int64 { return max(p.Bytes-p.Needs, 0) }

// leastFree is the gain below which a file is left alone.
const leastFree = 64 << 10

// bloated reports whether the file has at least one part in so many to give back.
func (p Part) bloated(parts int64) bool { return p.Free() >= leastFree && p.Free()*parts >= p.Bytes }

// Index is an index that can be rebuilt without blocking writers.
type Index struct {
	Part
	// Name is ready for SQL.
	Name string
}

// Space is what one table or partition takes and needs.
type Space struct {
	Rows        int64
	Heap, Toast Part
	Indexes     []Index
	// Bytes is the size of all its files.
	Bytes    int64
	pageSize int64
}

// Free estimates the space that reclaiming would give back.
func (s Space) Free() (free int64) {
	if s.Heap.bloated(20) {
		free += s.Heap.Free()
	}
	if s.toastCanMove() {
		free += s.Toast.Free()
	}
	for _, index := range s.Indexes {
		if index.bloated(5) {
			free += index.Free()
		}
	}
	return free
}

// Room estimates the disk that reclaiming needs for a while: an index exists twice while it is rebuilt.
func (s Space) Room() (room int64) {
	for _, index := range s.Indexes {
		room = max(room, index.Needs)
	}
	return room
}

// toastCanMove reports whether every large value would fit the free space before it is given back, since all are written anew.
func (s Space) toastCanMove() bool { return s.Toast.bloated(2) }

// Leaves lists a table, or those of its partitions that hold rows.
func Leaves(ctx context.Context, db pg.Querier, table uint32) (oids []uint32, err error) {
	err = db.QueryRow(ctx, `
		SELECT ARRAY(SELECT oid FROM pg_class WHERE relkind = 'r' AND oid IN (SELECT $1::oid UNION SELECT relid FROM pg_partition_tree($1::oid)) ORDER BY oid)`,
		table).Scan(&oids)
	if err != nil {
		return nil, fmt.Errorf("list the table's partitions: %w", err)
	}
	return oids, nil
}

// Estimate measures a table or a partition, and reads about so many of its pages to tell how full they are.
func Estimate(ctx context.Context, db pg.Querier, leaf uint32, pages int64) (Space, error) {
	r, err := describe(ctx, db, leaf)
	if err != nil {
		return Space{}, err
	}
	return r.estimate(ctx, db, pages)
}

// sample is what some pages of a table hold, scaled to the whole.
type sample struct {
	rows, rowBytes, toastBytes float64
	// widths gives each column's mean size, by its number.
	widths map[int16]float64
}

// toastFrom is about the size from which a row's values move out to TOAST.
const toastFrom = 2000

func (r relation) sample(ctx context.Context, db pg.Querier, percent float64) (s sample, err error) {
	var (
		sizes, means []string
		widths       []float64
	)
	for i, c := range r.Columns {
		sizes, means = append(sizes, "pg_column_size("+pg.Ident(c.Name)+")"), append(means, fmt.Sprintf("coalesce(avg(sizes[%d]::float8), 0)", i+1))
	}
	err = db.QueryRow(ctx, fmt.Sprintf(`
		SELECT count(*), coalesce(sum(ceil(least(inline, %[1]d) / 8.0) * 8), 0)::float8,
		       coalesce(sum(large + greatest(inline - %[1]d, 0)), 0)::float8, ARRAY[%[2]s]::float8[]
		FROM (SELECT ARRAY[%[3]s]::int[] AS sizes FROM ONLY %[4]s TABLESAMPLE SYSTEM ($1) OFFSET 0) AS sampled,
		LATERAL (SELECT coalesce(sum(CASE WHEN size > %[1]d THEN 18 ELSE size END), 0) AS inline,
		                coalesce(sum(size) FILTER (WHERE size > %[1]d), 0) AS large FROM unnest(sizes) AS size) AS totals`,
		toastFrom, strings.Join(means, ", "), strings.Join(sizes, ", "), r.Name), float32(percent)).Scan(&s.rows, &s.rowBytes, &s.toastBytes, &widths)
	if err != nil {
		return s, fmt.Errorf("sample %s: %w", r.Name, err)
	}
	s.rows, s.rowBytes, s.toastBytes = s.rows*100/percent, s.rowBytes*100/percent, s.toastBytes*100/percent
	s.widths = map[int16]float64{}
	for i, c := range r.Columns {
		s.widths[c.Num] = widths[i]
	}
	return s, nil
}

func (r relation) estimate(ctx context.Context, db pg.Querier, pages int64) (s Space, err error) {
	var fillfactor float64
	err = db.QueryRow(ctx, `
		SELECT pg_relation_size(oid), coalesce(pg_relation_size(nullif(reltoastrelid, 0)), 0), pg_total_relation_size(oid), current_setting('block_size')::int,
		       coalesce((SELECT option_value::int FROM pg_options_to_table(reloptions) WHERE option_name = 'fillfactor'), 100)
		FROM pg_class WHERE oid = $1`, r.OID).Scan(&s.Heap.Bytes, &s.Toast.Bytes, &s.Bytes, &s.pageSize, &fillfactor)
	if err != nil {
		return s, fmt.Errorf("measure %s: %w", r.Name, err)
	}
	found, err := r.sample(ctx, db, min(100, 100*float64(pages*s.pageSize)/float64(max(s.Heap.Bytes, 1))))
	if err != nil {
		return s, err
	}
	const rowHeader, toastOverhead = 28, 1.1
	s.Rows, s.Toast.Needs = int64(found.rows), int64(found.toastBytes*toastOverhead)
	if found.rows > 0 {
		perPage := max(math.Floor(float64(s.pageSize-24)*fillfactor/100/(found.rowBytes/found.rows+rowHeader)), 1)
		s.Heap.Needs = int64(math.Ceil(found.rows/perPage)) * s.pageSize
	}
	s.Indexes, err = r.estimateIndexes(ctx, db, s, found)
	return s, err
}

// An exclusion constraint's index cannot be rebuilt concurrently, and only a superuser can name that of TOAST.
const listIndexes = `
	SELECT format('%s.%I', x.relnamespace::regnamespace, x.relname), pg_relation_size(x.oid), indrelid <> $1,
	       CASE WHEN x.relam = (SELECT oid FROM pg_am WHERE amname = 'btree') AND indexprs IS NULL THEN indkey::int2[] END
	FROM pg_index JOIN pg_class x ON x.oid = indexrelid
	WHERE indrelid IN ($1, (SELECT reltoastrelid FROM pg_class WHERE oid = $1))
	  AND indisvalid AND NOT indisexclusion AND has_schema_privilege(x.relnamespace, 'USAGE')
	ORDER BY 2`

func (r relation) estimateIndexes(ctx context.Context, db pg.Querier, s Space, found sample) ([]Index, error) {
	rows, _ := db.Query(ctx, listIndexes, r.OID)
	indexes, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (index Index, err error) {
		var (
			ofToast bool
			columns []int16
		)
		if err := row.Scan(&index.Name, &index.Bytes, &ofToast, &columns); err != nil {
			return index, err
		}
		// An index is taken to be no fuller than its table; a plain B-tree's entries can be counted too.
		table, width := s.Heap, 0.0
		if ofToast {
			table = s.Toast
		}
		needs := float64(index.Bytes) * min(float64(table.Needs)/float64(max(table.Bytes, 1)), 1)
		for _, num := range columns {
			width += found.widths[num]
		}
		if columns != nil && !ofToast {
			const entryHeader, leafFill = 12, 0.89
			needs = min(needs, found.rows*(math.Ceil(width/8)*8+entryHeader)/leafFill)
		}
		index.Needs = int64(needs) + 2*s.pageSize
		return index, nil
	})
	if err != nil {
		return nil, fmt.Errorf("measure the indexes of %s: %w", r.Name, err)
	}
	return indexes, nil
}
