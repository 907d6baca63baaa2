package executions

import (
	"context"
	"fmt"

	"github.com/pgstow/pgstow/internal/pg"
)

// UnfinishedReclaims lists a source's tables whose last reclaim began and ended without success.
func UnfinishedReclaims(ctx context.Context, db pg.Querier, source string) (tables []string, err error) {
	err = db.QueryRow(ctx, `
		SELECT ARRAY(SELECT table_name FROM (
			SELECT DISTINCT ON (table_name) table_name, status FROM pgstow.executions
			WHERE source = $1 AND kind = 'reclaim' AND started_at IS NOT NULL AND status <> 'running' AND request -> 'dry_run' IS NULL
			ORDER BY table_name, id DESC) AS latest WHERE status <> 'succeeded')`, source).Scan(&tables)
	if err != nil {
		return nil, fmt.Errorf("list the unfinished reclaims: %w", err)
	}
	return tables, nil
}
