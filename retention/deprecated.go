package retention

import (
	"context"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/replication"
)

// Settle is the former name of RecoverBatches.
//
// Deprecated: use RecoverBatches.
func Settle(ctx context.Context, source *replication.Source, w *archive.Writer, t archive.Table, batches []archive.Batch) error {
	return RecoverBatches(ctx, source, w, t, batches)
}
