package retention

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// detachPatience is how long a detach keeps trying while older transactions still use the table.
const detachPatience = 2 * time.Minute

// ErrUnverified means that a partition stayed, or went back, because the mirror does not equal it.
var ErrUnverified = errors.New("the mirror differs from the partition")

// Shedder runs work on the live table while the stream keeps off it, and forgets the partition.
type Shedder func(ctx context.Context, partition uint32, work func(*archive.Tx, archive.Table) error) error

// PartitionObstacle says why partitions cannot be dropped from this table under this policy, if so.
func (r *Removal) PartitionObstacle(ctx context.Context) (obstacle string, err error) {
	var byAge, hasDefault bool
	if root := r.Family.Root(); root.Partitioned() {
		err = r.Source.Pool.QueryRow(ctx, `SELECT partstrat = 'r' AND partnatts = 1 AND partattrs[0] = $2, partdefid <> 0
			FROM pg_partitioned_table WHERE partrelid = $1`, root.OID, r.Cutoff.Column.Num).Scan(&byAge, &hasDefault)
	}
	switch {
	case err != nil:
		return "", err
	case !byAge:
		return "the table is not partitioned by ranges of its age column", nil
	case hasDefault:
		return "the table has a default partition", nil
	case r.Family.Policy.Where != "":
		return "the policy has a where", nil
	case len(r.Family.References()) > 0:
		return "a foreign key points at the table", nil
	}
	return "", nil
}

// DuePartitions lists the partitions whose whole range is due, oldest first, or says why none can be dropped.
func (r *Removal) DuePartitions(ctx context.Context) (due []archive.Detaching, obstacle string, err error) {
	if obstacle, err = r.PartitionObstacle(ctx); obstacle != "" || err != nil {
		return nil, obstacle, err
	}
	if kept, err := archive.HasKept(ctx, r.Archive.Pool, r.Root()); err != nil {
		return nil, "", err
	} else if kept {
		return nil, "the table has restored rows", nil
	}
	root := r.Family.Root()
	rows, _ := r.Source.Pool.Query(ctx, fmt.Sprintf(`
		SELECT c.oid, n.nspname, c.relname, bound, coalesce(m[1], ''), m[2]
		FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid JOIN pg_namespace n ON n.oid = c.relnamespace,
		     pg_get_expr(c.relpartbound, c.oid) AS bound,
		     regexp_match(bound, '^FOR VALUES FROM \((?:MINVALUE|''?([^'']*)''?)\) TO \((?!MAXVALUE)''?([^'']*)''?\)$') AS m
		WHERE inhparent = $1 AND c.relkind = 'r' AND NOT inhdetachpending AND m[2]::%[1]s <= %[2]s AND %[3]s <= $2
		ORDER BY m[2]::%[1]s`, r.Cutoff.Column.Type, r.Cutoff.Value, r.Cutoff.Moment("m[2]::"+r.Cutoff.Column.Type, r.Family.Policy.AgeUnit)),
		root.OID, r.Cutoff.Time)
	due, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (d archive.Detaching, err error) {
		d.Parent, d.Column = root.OID, r.Cutoff.Column
		return d, row.Scan(&d.OID, &d.Name.Schema, &d.Name.Name, &d.Bound, &d.From, &d.To)
	})
	return due, "", err
}

// DropPartition verifies a partition, detaches it, verifies it again as its rows move to cold, and drops it.
// Its intent is on record throughout, so ResumePartitions finishes or undoes whatever an error leaves.
func (r *Removal) DropPartition(ctx context.Context, d archive.Detaching, shed Shedder) (rows int64, err error) {
	t := r.Root()
	if err := r.Pace.Admit(ctx, 0); err != nil {
		return 0, err
	}
	d.Columns = t.Shape.Active()
	if err := r.verifyPartition(ctx, d); err != nil {
		return 0, err
	}
	if err := r.Gate(ctx); err != nil {
		return 0, err
	}
	if err := r.Archive.RecordDetaching(ctx, t, d); err != nil {
		return 0, err
	}
	crashpoint.Hit("partition.recorded")
	if err := detach(ctx, r.Source.Pool, d, true); err != nil {
		return 0, err
	}
	crashpoint.Hit("partition.detached")
	err = dropDetached(ctx, r.Source.Pool, d, func(checksum func() (string, error)) error {
		err := shed(ctx, d.OID, func(tx *archive.Tx, t archive.Table) error {
			moved, sum, err := tx.MovePartition(ctx, t, d)
			if err != nil {
				return err
			}
			if want, err := checksum(); err != nil {
				return err
			} else if sum != want && verifying {
				return ErrUnverified
			}
			rows = moved
			return nil
		})
		if err == nil {
			crashpoint.Hit("partition.moved")
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	crashpoint.Hit("partition.dropped")
	r.Removed(r.Family.Root(), rows)
	return rows, r.Archive.ForgetDetaching(ctx, t, d)
}

func sourceChecksum(ctx context.Context, db pg.Querier, name model.TableName, columns []model.Column) (sum string, err error) {
	var rows int64
	err = db.QueryRow(ctx, rowset.Source.Checksum(columns, "FROM "+pg.Table(name))).Scan(&rows, &sum)
	return sum, err
}

func (r *Removal) verifyPartition(ctx context.Context, d archive.Detaching) error {
	var onSource, inArchive string
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() (err error) {
		onSource, err = sourceChecksum(ctx, r.Source.Pool, d.Name, d.Columns)
		return err
	})
	group.Go(func() (err error) {
		inArchive, err = archive.PartitionChecksum(ctx, r.Archive.Pool, r.Root(), d)
		return err
	})
	if err := group.Wait(); err != nil || onSource == inArchive || !verifying {
		return err
	}
	return ErrUnverified
}

// partitionState is where a partition stands now. The names are ready for SQL, and empty for a table that is gone.
type partitionState struct {
	parent, name      string
	attached, pending bool
}

func readPartition(ctx context.Context, db pg.Querier, d archive.Detaching) (s partitionState, err error) {
	err = db.QueryRow(ctx, `
		SELECT coalesce((SELECT oid::regclass::text FROM pg_class WHERE oid = $1), ''),
		       coalesce((SELECT oid::regclass::text FROM pg_class WHERE oid = $2), ''),
		       count(*) > 0, coalesce(bool_or(inhdetachpending), false)
		FROM pg_inherits WHERE inhrelid = $2`, d.Parent, d.OID).Scan(&s.parent, &s.name, &s.attached, &s.pending)
	return s, err
}

// detach finishes a detach that has begun, and begins one if start is set. It never blocks the application.
func detach(ctx context.Context, db pg.Querier, d archive.Detaching, start bool) error {
	return pg.RetryLocks(ctx, detachPatience, func() error {
		s, err := readPartition(ctx, db, d)
		switch {
		case err != nil:
		case s.pending:
			_, err = db.Exec(ctx, fmt.Sprintf("ALTER TABLE %s DETACH PARTITION %s FINALIZE", s.parent, s.name))
		case s.attached && start:
			_, err = db.Exec(ctx, fmt.Sprintf("ALTER TABLE %s DETACH PARTITION %s CONCURRENTLY", s.parent, s.name))
		}
		return err
	})
}
