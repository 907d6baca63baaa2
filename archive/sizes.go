package archive

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/pg"
)

// Size is what a table takes in the archive database. Live is an estimate.
type Size struct {
	Live, Cold, Bytes int64
}

// Sizes measures a source's tables, by their IDs, without reading them.
func Sizes(ctx context.Context, db pg.Querier, source string) (map[int32]Size, error) {
	rows, _ := db.Query(ctx, `
		SELECT m.id, coalesce(`+pg.RowEstimate+`, 0), cold.rows, coalesce(pg_total_relation_size(c.oid), 0) + cold.bytes
		FROM pgstow.mirrors m LEFT JOIN pg_class c ON c.oid = to_regclass('pgstow_data.live_' || m.id),
		LATERAL (SELECT coalesce(sum(entered - departed), 0)::bigint AS rows,
		                coalesce(sum(pg_total_relation_size(to_regclass(name))), 0)::bigint AS bytes
		         FROM pgstow.partitions WHERE table_id = m.id) AS cold
		WHERE m.source = $1`, source)
	var (
		sizes = map[int32]Size{}
		id    int32
		size  Size
	)
	_, err := pgx.ForEachRow(rows, []any{&id, &size.Live, &size.Cold, &size.Bytes}, func() error {
		sizes[id] = size
		return nil
	})
	return sizes, err
}
