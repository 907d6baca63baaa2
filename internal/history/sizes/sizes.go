// Package sizes keeps the size of each table over time, in its archive database, for charts.
package sizes

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Period is the time between samples.
const Period = time.Minute

const maxPoints = 500

// Sample is one table at one time.
type Sample struct {
	At           time.Time `json:"at"`
	SourceRows   int64     `json:"source_rows"`
	SourceBytes  int64     `json:"source_bytes"`
	ArchivedRows int64     `json:"archived_rows"`
	ArchiveBytes int64     `json:"archive_bytes"`
	TieredRows   int64     `json:"tiered_rows"`
	TieredBytes  int64     `json:"tiered_bytes"`
	LagSeconds   float64   `json:"lag_seconds"`
}

// Taken reports whether some node has sampled a source at a time.
func Taken(ctx context.Context, db pg.Querier, source string, at time.Time) (taken bool, err error) {
	err = db.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pgstow.samples WHERE source = $1 AND at = $2)`, source, at).Scan(&taken)
	return taken, err
}

// Store keeps a status as the sample of a time.
func Store(ctx context.Context, db pg.Querier, status model.SourceStatus, at time.Time) error {
	_, err := db.Exec(ctx, `
		INSERT INTO pgstow.samples
		SELECT $1, "table", $2, source_rows, source_bytes, archived_rows, archive_bytes, tiered_rows, tiered_bytes, lag_seconds
		FROM json_to_recordset($3) AS t ("table" text, source_rows bigint, source_bytes bigint, archived_rows bigint,
		                                 archive_bytes bigint, tiered_rows bigint, tiered_bytes bigint, lag_seconds float8)
		ON CONFLICT DO NOTHING`, status.Source, at, status.Tables)
	return err
}

// Thin keeps, of a source's samples, all from two days, the first of each hour for 400 days, and no older ones.
func Thin(ctx context.Context, db pg.Querier, source string) error {
	_, err := db.Exec(ctx, `
		DELETE FROM pgstow.samples s
		WHERE source = $1 AND at < now() - interval '2 days'
		  AND (at < now() - interval '400 days' OR
		       EXISTS (SELECT FROM pgstow.samples WHERE source = $1 AND at >= date_trunc('hour', s.at) AND at < s.at))`, source)
	return err
}

// List reads a table's samples from the last span of time, oldest first, thinned to what a chart can show.
func List(ctx context.Context, db pg.Querier, source string, table model.TableName, span time.Duration) ([]Sample, error) {
	rows, _ := db.Query(ctx, `
		SELECT DISTINCT ON (floor(extract(epoch FROM at) / $4))
		       at, source_rows, source_bytes, archived_rows, archive_bytes, tiered_rows, tiered_bytes, lag_seconds
		FROM pgstow.samples WHERE source = $1 AND table_name = $2 AND at >= $3
		ORDER BY floor(extract(epoch FROM at) / $4), at DESC`,
		source, table.String(), time.Now().Add(-span), span.Seconds()/maxPoints)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[Sample])
}
