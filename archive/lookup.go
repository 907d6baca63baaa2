package archive

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// Lookup reads the digests of the live rows with some keys, computed from what is stored now.
func Lookup(ctx context.Context, pool *pgxpool.Pool, t Table, ids []rowset.ID) (rows []rowset.Row, err error) {
	key := t.Shape.KeyColumns()
	match, params := rowset.Archive.Find("", key, ids)
	sql := fmt.Sprintf("SELECT %s, %s FROM %s WHERE %s", rowset.Texts("", key), rowset.Archive.Digest("", t.Shape.Active()), t.Live(), match)
	err = pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		rows, err = rowset.Collect(ctx, conn.Conn().PgConn(), sql, params)
		return err
	})
	return rows, err
}

// Cover returns those of the rows of which the live table holds an identical copy, one for each. A
// keyless row's copy does not count while an open batch has spoken for it.
func Cover(ctx context.Context, pool *pgxpool.Pool, t Table, rows []rowset.Row) (rowset.Bag, error) {
	if !t.Shape.Keyless() {
		held, err := Lookup(ctx, pool, t, rowset.IDs(rows))
		return rowset.NewBag(held), err
	}
	var copies rowset.Bag
	err := catalog.Snapshot(ctx, pool, func(tx pgx.Tx) error {
		wanted := rowset.NewBag(rows)
		spokenFor, err := batchRowsAmong(ctx, tx, t, wanted)
		if err != nil {
			return err
		}
		for _, row := range spokenFor {
			wanted[row]++
		}
		if copies, err = CountCopies(ctx, tx, t, wanted); err != nil {
			return err
		}
		for _, row := range spokenFor {
			copies[row]--
		}
		return nil
	})
	return copies, err
}

// CountCopies counts the live copies of keyless rows, each up to the number wanted.
func CountCopies(ctx context.Context, db pg.Querier, t Table, wanted rowset.Bag) (copies rowset.Bag, err error) {
	digests, limits, total := make([][]byte, 0, len(wanted)), make([]int64, 0, len(wanted)), 0
	for row, n := range wanted {
		digests, limits, total = append(digests, row.Digest[:]), append(limits, int64(n)), total+n
	}
	copies, complete, err := readAllCopies(ctx, db, t, digests, 2*total)
	if err == nil && !complete {
		copies, err = countEachCopy(ctx, db, t, digests, limits)
	}
	for row, n := range copies {
		if n > wanted[row] {
			copies[row] = wanted[row]
		}
	}
	return copies, t.failed("count the mirrored copies of rows of", err)
}

// rawResults makes RawValues give a bytea as its own bytes.
var rawResults = pgx.QueryResultFormats{pgx.BinaryFormatCode}

// readAllCopies counts by one scan of the index, which is the fast way. It is not complete if there are over limit copies in all.
func readAllCopies(ctx context.Context, db pg.Querier, t Table, digests [][]byte, limit int) (copies rowset.Bag, complete bool, err error) {
	rows, _ := db.Query(ctx, fmt.Sprintf(`
		SELECT _stow_digest FROM %s WHERE _stow_digest = ANY((SELECT $1::bytea[])::bytea[]) AND _stow_digest = %s LIMIT %d`,
		t.Live(), rowset.Archive.Digest("", t.Shape.Active()), limit+1), rawResults, digests)
	defer rows.Close()
	copies, found := make(rowset.Bag, len(digests)), 0
	for ; rows.Next(); found++ {
		copies[rowset.NewRow(rows.RawValues())]++
	}
	return copies, found <= limit, rows.Err()
}

// countEachCopy stops at each digest's own limit, so that it stays quick where a row has very many twins.
func countEachCopy(ctx context.Context, db pg.Querier, t Table, digests [][]byte, limits []int64) (rowset.Bag, error) {
	rows, _ := db.Query(ctx, fmt.Sprintf(`
		SELECT w.digest, c.copies FROM unnest($1::bytea[], $2::bigint[]) AS w (digest, n),
		LATERAL (SELECT count(*) FROM (SELECT FROM %s AS l WHERE l._stow_digest = w.digest AND %s = w.digest LIMIT w.n) AS found) AS c (copies)`,
		t.Live(), rowset.Archive.Digest("l.", t.Shape.Active())), digests, limits)
	return rowset.CollectCounts(rows)
}

// HasKept reports whether any restored row of a table is still being left alone.
func HasKept(ctx context.Context, db pg.Querier, t Table) (kept bool, err error) {
	err = db.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pgstow.kept WHERE table_id = $1 AND until > now())`, t.ID).Scan(&kept)
	return kept, err
}

// Kept tells which of some rows were restored and are still being left alone.
func Kept(ctx context.Context, db pg.Querier, t Table, ids []rowset.ID) (map[rowset.ID]bool, error) {
	rows, _ := db.Query(ctx, `SELECT identity FROM pgstow.kept WHERE table_id = $1 AND identity = ANY($2) AND until > now()`, t.ID, idBytes(ids))
	kept := map[rowset.ID]bool{}
	var id []byte
	_, err := pgx.ForEachRow(rows, []any{&id}, func() error {
		kept[rowset.ID(id)] = true
		return nil
	})
	return kept, err
}

func idBytes(ids []rowset.ID) [][]byte {
	all := make([][]byte, len(ids))
	for i, id := range ids {
		all[i] = []byte(id)
	}
	return all
}
