// Package catalog reads what a source's system catalogs say about tables. It takes no lock on them.
package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Relation is a table or one of its partitions.
type Relation struct {
	OID  uint32
	Name model.TableName
	// Kind is pg_class.relkind, and Identity is relreplident.
	Kind, Identity string
	Logged, Owned  bool
	// IdentityKey lists the columns of the index that identifies its rows, if it has one.
	IdentityKey []string
	// UniqueIndex names the narrowest index that could be its replica identity, if it has one.
	UniqueIndex string
	// DeleteTriggers names the triggers and rules that a DELETE would fire.
	DeleteTriggers []string
}

// Table is a table on the source, with its partitions at every depth.
type Table struct {
	Relation
	Shape      model.Shape
	Partitions []Relation
	// PartitionOf names the partitioned table that this one is part of, if any.
	PartitionOf string
	// Inheritors are the tables that inherit from it in the old way. They are not mirrored with it.
	Inheritors  []string
	RowSecurity bool
	// Filtered marks an entry in the publication that someone gave a row filter or a column list.
	Filtered bool
	// Rows is the planner's estimate, and Pages counts the heap.
	Rows, Pages int64
	// Virtual names the virtual generated columns.
	Virtual []string
}

// Partitioned reports whether the table's rows are in partitions.
func (t *Table) Partitioned() bool { return t.Kind == "p" }

// From names the table's own rows in a query: its partitions count, its inheritors do not.
func (t *Table) From() string { return From(t.Name, t.Partitioned()) }

// From is Table.From for a table known only by name.
func From(name model.TableName, partitioned bool) string {
	if partitioned {
		return pg.Table(name)
	}
	return "ONLY " + pg.Table(name)
}

// Relations lists the table and all its partitions.
func (t *Table) Relations() []Relation { return append([]Relation{t.Relation}, t.Partitions...) }

const describeRelations = `
	WITH RECURSIVE tree (root, oid) AS (
		SELECT oid, oid FROM pg_class WHERE oid = ANY($1)
		UNION ALL
		SELECT root, inhrelid FROM tree JOIN pg_inherits ON inhparent = tree.oid
		JOIN pg_class c ON c.oid = inhrelid WHERE c.relispartition
	)
	SELECT root, c.oid, n.nspname, c.relname, c.relkind::text, c.relreplident::text, c.relpersistence = 'p',
	       pg_has_role(c.relowner, 'USAGE'),
	       c.relfilenode::bigint # coalesce((SELECT xmin::text::bigint FROM pg_inherits WHERE inhrelid = c.oid AND c.relispartition), 0),
	       greatest(c.reltuples, 0)::bigint, c.relpages,
	       ARRAY(SELECT a.attname::text
	             FROM pg_index i, unnest(i.indkey[0:i.indnkeyatts - 1]) WITH ORDINALITY AS k (num, n), pg_attribute a
	             WHERE i.indrelid = c.oid AND i.indisvalid AND i.indimmediate AND NOT i.indisexclusion
	               AND CASE c.relreplident WHEN 'i' THEN i.indisreplident ELSE i.indisprimary END
	               AND a.attrelid = c.oid AND a.attnum = k.num ORDER BY k.n),
	       coalesce((SELECT x.relname FROM pg_index i JOIN pg_class x ON x.oid = i.indexrelid
	                 WHERE i.indrelid = c.oid AND i.indisunique AND i.indisvalid AND i.indimmediate AND i.indpred IS NULL AND i.indexprs IS NULL
	                   AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY(i.indkey[0:i.indnkeyatts - 1])
	                                   AND (NOT attnotnull OR attgenerated <> ''))
	                 ORDER BY NOT i.indisprimary, i.indnkeyatts, x.relname LIMIT 1), ''),
	       ARRAY(SELECT tgname::text FROM pg_trigger
	             WHERE tgrelid = c.oid AND NOT tgisinternal AND tgtype & 8 <> 0 AND tgenabled IN ('O', 'A') AND tgparentid = 0
	             UNION ALL
	             SELECT rulename::text FROM pg_rewrite WHERE ev_class = c.oid AND ev_type = '4' AND ev_enabled IN ('O', 'A')),
	       CASE WHEN c.relispartition AND c.oid = root THEN pg_partition_root(c.oid)::text ELSE '' END,
	       ARRAY(SELECT inhrelid::regclass::text FROM pg_inherits WHERE inhparent = c.oid AND c.relkind = 'r'),
	       row_security_active(c.oid), coalesce(m.oid, 0),
	       coalesce(to_jsonb(m) ->> 'prqual', to_jsonb(m) ->> 'prattrs') IS NOT NULL
	FROM tree JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = c.relnamespace
	LEFT JOIN pg_publication_rel m ON m.prrelid = c.oid AND m.prpubid = (SELECT oid FROM pg_publication WHERE pubname = $2)
	ORDER BY root, c.oid <> root, c.oid`

const describeColumns = `
	SELECT a.attrelid, a.attname, a.attnum, a.atttypid, format_type(a.atttypid, a.atttypmod), a.attgenerated::text,
	       a.attgenerated = 'v' OR a.attgenerated = 's' AND current_setting('server_version_num')::int < 180000,
	       CASE WHEN a.attcollation IN (0, 100) THEN '' ELSE a.attcollation::regcollation::text END,
	       a.atthasmissing OR (a.attrelid, a.attname) IN (
	           SELECT root, attname FROM unnest($2::oid[], $3::oid[]) AS p (root, leaf) JOIN pg_attribute ON attrelid = leaf WHERE atthasmissing)
	FROM pg_attribute a
	WHERE a.attrelid = ANY($1) AND a.attnum > 0 AND NOT a.attisdropped
	ORDER BY a.attrelid, a.attnum`

// Describe reads tables by OID, and their place in a publication. One that is gone is left out.
func Describe(ctx context.Context, db pg.Querier, publication string, oids []uint32) (map[uint32]*Table, error) {
	tables := map[uint32]*Table{}
	var (
		root, file uint32
		r          Table
	)
	rows, _ := db.Query(ctx, describeRelations, oids, publication)
	_, err := pgx.ForEachRow(rows, []any{&root, &r.OID, &r.Name.Schema, &r.Name.Name, &r.Kind, &r.Identity, &r.Logged, &r.Owned,
		&file, &r.Rows, &r.Pages, &r.IdentityKey, &r.UniqueIndex, &r.DeleteTriggers, &r.PartitionOf, &r.Inheritors, &r.RowSecurity,
		&r.Shape.Membership, &r.Filtered}, func() error {
		t := tables[root]
		if t == nil {
			t = new(r)
			t.Shape.OID, t.Shape.Key, t.Shape.Files, t.Rows, t.Pages = root, r.IdentityKey, map[uint32]uint32{}, 0, 0
			tables[root] = t
		} else {
			t.Partitions = append(t.Partitions, r.Relation)
		}
		if r.Kind != "p" {
			t.Shape.Files[r.OID] = file
			t.Rows, t.Pages = t.Rows+r.Rows, t.Pages+r.Pages
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the source's tables: %w", err)
	}
	return tables, readColumns(ctx, db, tables, oids)
}

func readColumns(ctx context.Context, db pg.Querier, tables map[uint32]*Table, oids []uint32) error {
	var (
		oid       uint32
		generated string
		c         model.Column
	)
	// A default that is given to existing rows is recorded in each partition, and not in their table.
	var roots, partitions []uint32
	for _, t := range tables {
		for _, p := range t.Partitions {
			roots, partitions = append(roots, t.OID), append(partitions, p.OID)
		}
	}
	rows, _ := db.Query(ctx, describeColumns, oids, roots, partitions)
	_, err := pgx.ForEachRow(rows, []any{&oid, &c.Name, &c.Num, &c.SourceOID, &c.SourceType, &generated, &c.Computed,
		&c.Collation, &c.Backfilled}, func() error {
		if t := tables[oid]; t != nil {
			c.Generated = generated != ""
			t.Shape.Columns = append(t.Shape.Columns, c)
			if generated == "v" {
				t.Virtual = append(t.Virtual, c.Name)
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("read the source's columns: %w", err)
	}
	var columns []*model.Column
	for _, t := range tables {
		for i := range t.Shape.Columns {
			columns = append(columns, &t.Shape.Columns[i])
		}
	}
	return ResolveTypes(ctx, db, columns)
}

// Beginner is a connection or a pool.
type Beginner interface {
	BeginTx(context.Context, pgx.TxOptions) (pgx.Tx, error)
}

// Snapshot runs read against one consistent view of the catalog.
func Snapshot(ctx context.Context, db Beginner, read func(pgx.Tx) error) error {
	return pgx.BeginTxFunc(ctx, db, pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly}, read)
}

// SnapshotWithRetry is Snapshot, but runs read again if an object is dropped while it runs. The server's catalog
// functions ignore the snapshot, so they give NULL or fail for such an object. read must be safe to repeat.
func SnapshotWithRetry(ctx context.Context, db Beginner, read func(pgx.Tx) error) (err error) {
	const attempts, internalError = 5, "XX000"
	for range attempts {
		err = Snapshot(ctx, db, read)
		_, null := errors.AsType[pgx.ScanArgError](err)
		if !null && !slices.Contains([]string{internalError, pg.UndefinedTable, pg.UndefinedObject}, pg.Code(err)) {
			break
		}
	}
	return err
}
