package retention

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// The backstop is the last check before a removal commits. It asks the server's own counters what the transaction did
// to every table of the database. It knows nothing of keys, triggers or families, so a fault in how removal
// reasons about those cannot reach it.

// countChanges reads the counters of each table that this session has changed. PostgreSQL includes earlier transactions
// until it next reports them, and rolled-back savepoints, so only a difference between two readings means anything.
const countChanges = `
	SELECT oid, coalesce(pg_partition_root(oid)::oid, oid), coalesce(pg_partition_root(oid), oid::regclass)::text, inserted, updated, deleted
	FROM (SELECT oid, pg_stat_get_xact_tuples_inserted(oid) AS inserted, pg_stat_get_xact_tuples_updated(oid) AS updated,
	             pg_stat_get_xact_tuples_deleted(oid) AS deleted
	      FROM pg_class WHERE relkind IN ('r', 'm') AND relpersistence <> 't' OFFSET 0) AS counts
	WHERE inserted <> 0 OR updated <> 0 OR deleted <> 0
	UNION ALL
	SELECT 0, 0, '', 0, 0, 0 WHERE NOT current_setting('track_counts')::boolean`

// firstUserOID is where the objects that PostgreSQL itself brings end.
const firstUserOID = 16384

var errNoCounts = errors.New("track_counts is off on the source, so pgstow cannot check what a removal did, and removes nothing: " +
	"set track_counts = on, which is PostgreSQL's default")

// changes counts rows of one table.
type changes struct{ inserted, updated, deleted int64 }

// counted is the counters of one table or partition.
type counted struct {
	changes
	// table is the table that it is, or is a partition of.
	table uint32
	name  string
}

// backstop is the counters at the start of a transaction's work, by OID.
type backstop map[uint32]counted

func readCounters(ctx context.Context, conn *pgconn.PgConn) (backstop, error) {
	counters := backstop{}
	number := func(value []byte) int64 { return int64(binary.BigEndian.Uint64(value)) }
	err := rowset.Scan(ctx, conn, countChanges, nil, func(values [][]byte) {
		counters[binary.BigEndian.Uint32(values[0])] = counted{
			changes{number(values[3]), number(values[4]), number(values[5])}, binary.BigEndian.Uint32(values[1]), string(values[2]),
		}
	})
	if err != nil {
		return nil, fmt.Errorf("ask the source what a removal did: %w", err)
	}
	if _, off := counters[0]; off {
		return nil, errNoCounts
	}
	return counters, nil
}

// check fails unless the transaction has changed exactly the rows that are expected of each table. With triggers set it
// may also have inserted rows, and updated rows of the application's tables.
func (before backstop) check(ctx context.Context, conn *pgconn.PgConn, expected map[uint32]counted, triggers bool) error {
	after, err := readCounters(ctx, conn)
	if err != nil {
		return err
	}
	done := map[uint32]counted{}
	for oid, table := range expected {
		done[oid] = counted{name: table.name}
	}
	for oid, now := range after {
		sum, was := done[now.table], before[oid]
		done[now.table] = counted{name: now.name, changes: changes{
			sum.inserted + now.inserted - was.inserted, sum.updated + now.updated - was.updated, sum.deleted + now.deleted - was.deleted,
		}}
	}
	var faults []string
	for _, oid := range slices.Sorted(maps.Keys(done)) {
		if fault := done[oid].fault(expected[oid].changes, triggers, oid < firstUserOID); fault != "" {
			faults = append(faults, fault)
		}
	}
	if len(faults) > 0 {
		return fmt.Errorf("a batch was rolled back, because the source reports that it %s. Look for a trigger, a rule or a foreign key that does this; "+
			"rows that should leave too belong in the policy's children, through references if no foreign key declares the link", strings.Join(faults, ", and "))
	}
	return nil
}

func (c counted) fault(want changes, triggers, system bool) string {
	switch {
	case c.deleted != want.deleted:
		return fmt.Sprintf("deleted %d rows of %s where %d were verified", c.deleted, c.name, want.deleted)
	case c.updated != want.updated && (!triggers || system || c.updated < want.updated):
		return fmt.Sprintf("updated %d rows of %s where %d were expected", c.updated, c.name, want.updated)
	case c.inserted != 0 && !triggers:
		return fmt.Sprintf("inserted %d rows into %s, which needs allow_delete_triggers", c.inserted, c.name)
	}
	return ""
}
