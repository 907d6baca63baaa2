// Package discover reads what a source holds: its schemas and tables, and how old their rows are.
// It changes nothing, and reads no more of a table than a sample.
package discover

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Table is a table on a source. Its size and rows come from the server's statistics, and include
// those of its partitions.
type Table struct {
	Schema string `json:"schema"`
	Name   string `json:"name"`
	// Table is the name as a policy spells it.
	Table string `json:"table"`
	Rows  int64  `json:"estimated_rows"`
	// Bytes includes indexes and TOAST.
	Bytes int64 `json:"bytes"`
	// Key is the replica identity index or else the primary key. It is empty for a keyless table.
	Key []string `json:"key"`
	// PartitionKey is set for a partitioned table, such as RANGE (created_at).
	PartitionKey string      `json:"partition_key,omitempty"`
	Partitions   []Partition `json:"partitions"`
	// AgeColumns could date a row. The likeliest comes first.
	AgeColumns []AgeColumn `json:"age_columns"`
	// candidates are all its columns whose type could date a row.
	candidates []AgeColumn
}

// Partition is a leaf of a partitioned table.
type Partition struct {
	Schema string `json:"schema"`
	Name   string `json:"name"`
	Bound  string `json:"bound"`
	Rows   int64  `json:"estimated_rows"`
	Bytes  int64  `json:"bytes"`
}

// Schema sums up the tables in one schema.
type Schema struct {
	Name   string `json:"name"`
	Tables int    `json:"tables"`
	Rows   int64  `json:"estimated_rows"`
	Bytes  int64  `json:"bytes"`
}

const listTables = `
	WITH leaves AS (
		SELECT coalesce(pg_partition_root(c.oid)::oid, c.oid) AS root, c.relispartition, n.nspname, c.relname,
		       pg_get_expr(c.relpartbound, c.oid) AS bound,
		       CASE WHEN c.reltuples > 0 THEN c.reltuples::bigint ELSE pg_stat_get_live_tuples(c.oid) END AS rows,
		       coalesce(pg_total_relation_size(c.oid), 0) AS bytes
		FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
		WHERE c.relkind = 'r' AND n.nspname !~ '^pg_'
	), totals AS (
		SELECT root, sum(rows)::bigint AS rows, sum(bytes)::bigint AS bytes,
		       jsonb_agg(jsonb_build_object('schema', nspname, 'name', relname, 'bound', bound, 'estimated_rows', rows, 'bytes', bytes)
		                 ORDER BY nspname, relname) FILTER (WHERE relispartition) AS partitions
		FROM leaves GROUP BY root
	)
	SELECT n.nspname, c.relname, coalesce(t.rows, 0), coalesce(t.bytes, 0) AS bytes,
	       ARRAY(SELECT a.attname::text
	             FROM (SELECT indkey, indnkeyatts FROM pg_index WHERE indrelid = c.oid AND (indisreplident OR indisprimary)
	                   ORDER BY indisreplident DESC LIMIT 1) i,
	                  unnest(i.indkey) WITH ORDINALITY k(num, place), pg_attribute a
	             WHERE k.place <= i.indnkeyatts AND a.attrelid = c.oid AND a.attnum = k.num ORDER BY k.place),
	       coalesce(pg_get_partkeydef(c.oid), ''), coalesce(t.partitions, '[]'),
	       (SELECT coalesce(jsonb_agg(jsonb_build_object(
	                   'name', a.attname, 'type', y.typname, 'nullable', NOT a.attnotnull,
	                   'indexed', EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisvalid AND indkey[0] = a.attnum))
	                   ORDER BY a.attnum), '[]')
	        FROM pg_attribute a JOIN pg_type d ON d.oid = a.atttypid
	        JOIN pg_type y ON y.oid = coalesce(nullif(d.typbasetype, 0), d.oid)
	        WHERE a.attrelid = c.oid AND a.attnum > 0 AND y.typname IN ('timestamptz', 'timestamp', 'date', 'int4', 'int8'))
	FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace LEFT JOIN totals t ON t.root = c.oid
	WHERE c.relkind IN ('r', 'p') AND NOT c.relispartition AND c.relpersistence = 'p'
	  AND n.nspname !~ '^pg_' AND n.nspname NOT IN ('information_schema', 'pgstow', 'pgstow_data')
	ORDER BY bytes DESC, n.nspname, c.relname`

// Tables lists the tables that a policy could name, largest first. Partitions appear under their table.
func Tables(ctx context.Context, db pg.Querier) ([]Table, error) {
	rows, _ := db.Query(ctx, listTables)
	tables, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (t Table, err error) {
		err = row.Scan(&t.Schema, &t.Name, &t.Rows, &t.Bytes, &t.Key, &t.PartitionKey, &t.Partitions, &t.candidates)
		t.Table = model.TableName{Schema: t.Schema, Name: t.Name}.String()
		t.AgeColumns = likeliest(t.candidates, t.PartitionKey)
		return t, err
	})
	if err != nil {
		return nil, fmt.Errorf("list the source's tables: %w", err)
	}
	return tables, nil
}

// Schemas sums tables up by schema, in order of name.
func Schemas(tables []Table) []Schema {
	schemas := []Schema{}
	for _, t := range tables {
		i, found := slices.BinarySearchFunc(schemas, t.Schema, func(s Schema, name string) int { return strings.Compare(s.Name, name) })
		if !found {
			schemas = slices.Insert(schemas, i, Schema{Name: t.Schema})
		}
		schemas[i].Tables++
		schemas[i].Rows += t.Rows
		schemas[i].Bytes += t.Bytes
	}
	return schemas
}
