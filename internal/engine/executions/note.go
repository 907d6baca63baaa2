package executions

import (
	"context"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// SetNote replaces what a user wrote on an execution.
func SetNote(ctx context.Context, db pg.Querier, id int64, note string) (model.Execution, error) {
	return one(ctx, db, `UPDATE pgstow.executions SET request = request || jsonb_build_object('note', $2::text) WHERE id = $1 RETURNING `+Columns, id, note)
}
