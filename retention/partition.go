package retention

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// detachPatience is how long a detach keeps trying for its first lock.
const detachPatience = 2 * time.Minute

// ErrPartitionStays means that a partition could not be dropped and is attached, so that its rows can leave one by one.
var ErrPartitionStays = errors.New("it could not be dropped")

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
	case !byAge || r.Family.Policy.AgeColumn == "":
		return "the table is not partitioned by ranges of its age column", nil
	case hasDefault:
		return "the table has a default partition", nil
	case r.Family.Policy.Where != "":
		return "the policy has a where", nil
	case len(r.Family.Policy.Overrides) > 0:
		return "the policy has overrides", nil
	case r.Family.Policy.KeepLast != nil:
		return "the policy has keep_last", nil
	case len(r.Family.References()) > 0:
		return "a foreign key points at the table", nil
	}
	return "", nil
}

// DuePartitions lists the partitions whose whole range is due, oldest first, and says why any of them cannot be dropped.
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
	if err != nil {
		return nil, "", fmt.Errorf("list the due partitions of %s: %w", root.Name, err)
	}
	return r.withoutUndroppable(ctx, due)
}

// undroppable finds the partitions that DROP TABLE would refuse: those that another role owns, and those
// that something depends on which would not go with them.
const undroppable = `
	SELECT c.oid, CASE WHEN NOT pg_has_role(c.relowner, 'USAGE') THEN format('another role owns %s', c.oid::regclass)
	                   ELSE format('%s depends on %s', dependent, c.oid::regclass) END
	FROM pg_class c, LATERAL (
		SELECT min(pg_describe_object(d.classid, d.objid, 0)) FROM pg_depend d
		WHERE d.deptype = 'n' AND d.objid <> c.oid
		  AND (d.refclassid, d.refobjid) IN (('pg_class'::regclass, c.oid), ('pg_type'::regclass, c.reltype))
		  AND NOT EXISTS (SELECT FROM pg_depend o WHERE (o.classid, o.objid, o.refobjid) = (d.classid, d.objid, c.oid) AND o.deptype IN ('a', 'i'))
	) AS found (dependent)
	WHERE c.oid = ANY($1) AND (dependent IS NOT NULL OR NOT pg_has_role(c.relowner, 'USAGE'))`

func (r *Removal) withoutUndroppable(ctx context.Context, due []archive.Detaching) (_ []archive.Detaching, obstacle string, err error) {
	oids := make([]uint32, len(due))
	for i, d := range due {
		oids[i] = d.OID
	}
	var oid uint32
	rows, _ := r.Source.Pool.Query(ctx, undroppable, oids)
	_, err = pgx.ForEachRow(rows, []any{&oid, &obstacle}, func() error {
		due = slices.DeleteFunc(due, func(d archive.Detaching) bool { return d.OID == oid })
		return nil
	})
	if err != nil {
		return nil, "", fmt.Errorf("look for what depends on the partitions of %s: %w", r.Family.Root().Name, err)
	}
	return due, obstacle, nil
}

// DropPartition verifies a partition, detaches it, verifies it again as its rows move to cold, and drops it. If that fails,
// it attaches the partition again. Its intent is on record throughout, so ResumePartitions finishes or undoes what a crash leaves.
func (r *Removal) DropPartition(ctx context.Context, d archive.Detaching, shed Shedder) (rows int64, err error) {
	t := r.Root()
	if err := r.Pace.Admit(ctx, 0); err != nil {
		return 0, err
	}
	d.Columns = t.Shape.Active()
	if err := pg.RetryLocks(ctx, lockPatience, func() error { return r.verifyPartition(ctx, d) }); err != nil {
		return 0, stays(err)
	}
	if err := r.Gate(ctx); err != nil {
		return 0, err
	}
	if err := r.Archive.RecordDetaching(ctx, t, d); err != nil {
		return 0, fmt.Errorf("record the drop of %s in the archive: %w", d.Name, err)
	}
	crashpoint.Hit("partition.recorded")
	if rows, err = r.detachAndDrop(ctx, d, shed); err != nil {
		if undoErr := r.undoDrop(ctx); undoErr != nil {
			return 0, errors.Join(err, undoErr)
		}
		return 0, stays(err)
	}
	crashpoint.Hit("partition.dropped")
	r.Removed(r.Family.Root(), rows)
	return rows, r.Archive.ForgetDetaching(ctx, t, d)
}

// stays marks an error after which the partition's rows can still leave one by one.
func stays(err error) error {
	if pg.GaveWay(err) || pg.Rejected(err) {
		return fmt.Errorf("%w: %w", ErrPartitionStays, err)
	}
	return err
}

// undoDrop puts a partition back at once. A stop leaves it a few seconds, after which the next start goes on.
func (r *Removal) undoDrop(ctx context.Context) error {
	if ctx.Err() != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
		defer cancel()
	}
	return ResumePartitions(ctx, r.Source, r.Archive, r.Root(), r.Log)
}

func (r *Removal) detachAndDrop(ctx context.Context, d archive.Detaching, shed Shedder) (rows int64, err error) {
	if err := detach(ctx, r.Source.Pool, d); err != nil {
		return 0, err
	}
	crashpoint.Hit("partition.detached")
	move := func(ctx context.Context, checksum func() (string, error)) error {
		var sum string
		err := shed(ctx, d.OID, func(tx *archive.Tx, t archive.Table) (err error) {
			if rows, sum, err = tx.MovePartition(ctx, t, d); err != nil {
				return err
			}
			return sameChecksum(sum, checksum)
		})
		if err != nil {
			return err
		}
		d.Checksum = sum
		crashpoint.Hit("partition.moved")
		return nil
	}
	err = pg.RetryLocks(ctx, lockPatience, func() error {
		return dropDetached(ctx, r.Source.Pool, d, func(ctx context.Context, checksum func() (string, error)) error {
			if d.Checksum != "" { // An earlier try moved the rows.
				return sameChecksum(d.Checksum, checksum)
			}
			return move(ctx, checksum)
		})
	})
	return rows, err
}

func sameChecksum(inArchive string, onSource func() (string, error)) error {
	sum, err := onSource()
	if err == nil && sum != inArchive && verifying {
		return ErrUnverified
	}
	return err
}

func sourceChecksum(ctx context.Context, db pg.Querier, name model.TableName, columns []model.Column) (sum string, err error) {
	var rows int64
	err = db.QueryRow(ctx, rowset.Source.Checksum(columns, "FROM "+pg.Table(name))).Scan(&rows, &sum)
	return sum, err
}

func (r *Removal) verifyPartition(ctx context.Context, d archive.Detaching) error {
	var onSource, inArchive string
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		return r.read(ctx, func(ctx context.Context, tx pgx.Tx) (err error) {
			onSource, err = sourceChecksum(ctx, tx, d.Name, d.Columns)
			return err
		})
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
