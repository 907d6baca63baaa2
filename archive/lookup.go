package archive

import (
	"context"
	"fmt"
	"maps"
	"slices"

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
		spokenFor, err := BatchRows(ctx, tx, t, 0)
		if err != nil {
			return err
		}
		wanted := rowset.NewBag(rows)
		spokenFor = slices.DeleteFunc(spokenFor, func(row rowset.Row) bool { return wanted[row] == 0 })
		for _, row := range spokenFor {
			wanted[row]++
		}
		if copies, err = countCopies(ctx, tx, t, rows, wanted); err != nil {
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
func CountCopies(ctx context.Context, db pg.Querier, t Table, wanted rowset.Bag) (rowset.Bag, error) {
	return countCopies(ctx, db, t, slices.Collect(maps.Keys(wanted)), wanted)
}

// countCopies looks the rows up in the order given, in which they are likely to lie in the table too.
func countCopies(ctx context.Context, db pg.Querier, t Table, order []rowset.Row, wanted rowset.Bag) (rowset.Bag, error) {
	var (
		digests [][]byte
		limits  []int64
		copies  = make(rowset.Bag, len(wanted))
	)
	for i, row := range order {
		if _, listed := copies[row]; !listed {
			copies[row] = wanted[row]
			digests, limits = append(digests, order[i].Digest[:]), append(limits, int64(wanted[row]))
		}
	}
	rows, _ := db.Query(ctx, fmt.Sprintf(`
		SELECT w.digest, c.copies FROM unnest($1::bytea[], $2::bigint[]) AS w (digest, n),
		LATERAL (SELECT count(*) FROM (SELECT FROM %s AS l WHERE l._stow_digest = w.digest AND %s = w.digest LIMIT w.n) AS found) AS c (copies)
		WHERE c.copies < w.n`, t.Live(), rowset.Archive.Digest("l.", t.Shape.Active())), digests, limits)
	short, err := rowset.CollectCounts(rows)
	if err != nil {
		return nil, t.failed("count the mirrored copies of rows of", err)
	}
	maps.Copy(copies, short)
	return copies, nil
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
