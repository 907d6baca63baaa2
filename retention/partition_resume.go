package retention

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/replication"
)

// ResumePartitions ends the drops of a table's partitions that were interrupted. One whose rows are in
// cold is dropped, if it is unchanged and can be. Any other is attached again, and is tried afresh by the next execution.
func ResumePartitions(ctx context.Context, source *replication.Source, w *archive.Writer, t archive.Table, log *slog.Logger) error {
	unfinished, err := archive.Detachings(ctx, w.Pool, t)
	if err != nil {
		return err
	}
	for _, d := range unfinished {
		log.Warn("resuming an interrupted drop of a partition", "partition", d.Name.String())
		if err := resumePartition(ctx, source.Pool, d); err != nil {
			return fmt.Errorf("partition %s is left detached, and nothing is removed from its table until it is attached again (%s) or dropped: %w",
				d.Name, d.Bound, err)
		}
		if err := w.ForgetDetaching(ctx, t, d); err != nil {
			return err
		}
	}
	return nil
}

func resumePartition(ctx context.Context, pool *pgxpool.Pool, d archive.Detaching) error {
	if err := pg.RetryLocks(ctx, lockPatience, func() error { return finishDetach(ctx, pool, d) }); err != nil {
		return err
	}
	s, err := readPartition(ctx, pool, d)
	if err != nil || s.name == "" || s.attached {
		return err
	}
	if d.Checksum != "" {
		err := pg.RetryLocks(ctx, lockPatience, func() error {
			return dropDetached(ctx, pool, d, func(_ context.Context, checksum func() (string, error)) error {
				return sameChecksum(d.Checksum, checksum)
			})
		})
		if !errors.Is(err, ErrUnverified) && !errors.Is(stays(err), ErrPartitionStays) {
			return err
		}
	}
	return pg.RetryLocks(ctx, lockPatience, func() error {
		return alter(ctx, pool, fmt.Sprintf("ALTER TABLE %s ATTACH PARTITION %s %s", s.parent, s.name, d.Bound))
	})
}
