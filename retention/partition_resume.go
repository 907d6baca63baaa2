package retention

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/replication"
)

// dropDetached locks a detached partition, which the application no longer reaches, and drops it if
// approve accepts its checksum. The checksum is computed while approve is at work.
func dropDetached(ctx context.Context, pool *pgxpool.Pool, d archive.Detaching, approve func(checksum func() (string, error)) error) error {
	return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, "LOCK "+pg.Table(d.Name)); err != nil {
			return err
		}
		var (
			same    bool
			columns int
		)
		err := tx.QueryRow(ctx, `
			SELECT $1::text::regclass = $2::oid AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = $2),
			       (SELECT count(*) FROM pg_attribute WHERE attrelid = $2 AND attnum > 0 AND NOT attisdropped)`,
			pg.Table(d.Name), d.OID).Scan(&same, &columns)
		if err != nil {
			return err
		} else if !same || columns != len(d.Columns) {
			return ErrUnverified
		}
		checksum := sync.OnceValues(func() (string, error) { return sourceChecksum(ctx, tx, d.Name, d.Columns) })
		go checksum() //nolint:errcheck // Its result is read below, and by approve.
		err = approve(checksum)
		if _, sumErr := checksum(); err != nil || sumErr != nil {
			return cmp.Or(err, sumErr)
		}
		_, err = tx.Exec(ctx, "DROP TABLE "+pg.Table(d.Name))
		return err
	})
}

// ResumePartitions ends the drops of a table's partitions that were interrupted. One whose rows are in
// cold is dropped; any other is attached again, and is tried afresh by the next execution.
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
	if err := detach(ctx, pool, d, false); err != nil {
		return err
	}
	s, err := readPartition(ctx, pool, d)
	switch {
	case err != nil || s.name == "" || s.attached:
		return err
	case d.Checksum == "":
		_, err = pool.Exec(ctx, fmt.Sprintf("ALTER TABLE %s ATTACH PARTITION %s %s", s.parent, s.name, d.Bound))
		return err
	}
	return dropDetached(ctx, pool, d, func(checksum func() (string, error)) error {
		sum, err := checksum()
		if err == nil && sum != d.Checksum {
			return ErrUnverified
		}
		return err
	})
}
