package query

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// A page of large rows ends early, with a cursor, once it passes this size.
const maxPageBytes = 16 << 20

// Page is a run of rows, as they all were at one moment.
type Page struct {
	// Rows have the query's Columns.
	Rows []parquetfile.Row
	// Next is the cursor of the following page, or empty at the end.
	Next string
	// Alerting tells whether a row is under one of the caller's alert rules.
	Alerting bool
}

// found is a row of the fetched columns.
type found struct {
	values   parquetfile.Row
	alerting bool
}

// leaders are the first rows, in order, of all those seen so far. The last place is for a row that
// is not shown: it proves that there is another page.
type leaders struct {
	rows  []found
	room  int
	bytes int
}

func (l *leaders) full() bool { return len(l.rows) >= l.room }

func (l *leaders) add(row found) {
	if l.full() {
		return
	}
	l.rows = append(l.rows, row)
	for _, value := range row.values {
		l.bytes += len(value) + 24
	}
	if l.bytes > maxPageBytes {
		l.room = max(len(l.rows), 2)
	}
}

// Page reads one page. It holds no connection when it returns, nor while it waits for the object store.
func (q Query) Page(ctx context.Context, db *pgxpool.Pool, store *model.ObjectStore) (Page, error) {
	for try := 1; ; try++ {
		l := &leaders{room: cmp.Or(q.Limit, DefaultLimit) + 1}
		files, err := q.readHot(ctx, db, l)
		if err == nil {
			err = q.readTiered(ctx, tier.Files{DB: db, Store: store}, files, l)
		}
		switch {
		case err == nil:
			return q.page(l)
		case try == 3 || !errors.Is(err, tier.ErrReplaced) && !pg.Contended(err):
			return Page{}, q.explain(ctx, db, err)
		}
	}
}

func (q Query) page(l *leaders) (page Page, err error) {
	if l.full() {
		l.rows = l.rows[:l.room-1]
		page.Next, err = q.cursorAt(l.rows[len(l.rows)-1].values)
	}
	for _, row := range l.rows {
		page.Rows = append(page.Rows, row.values[:len(q.Columns)])
		page.Alerting = page.Alerting || row.alerting
	}
	return page, err
}

// inSnapshot runs work where the cold table and the manifest agree. The lock comes before the
// snapshot, since a partition that tiering has emptied and dropped vanishes from older snapshots too.
func (q Query) inSnapshot(ctx context.Context, db interface {
	BeginTx(context.Context, pgx.TxOptions) (pgx.Tx, error)
}, work func(pgx.Tx) error) error {
	begin := "BEGIN ISOLATION LEVEL REPEATABLE READ; LOCK ONLY " + q.Table.Live() + ", ONLY " + q.Table.Cold() + " IN ACCESS SHARE MODE"
	return pgx.BeginTxFunc(ctx, db, pgx.TxOptions{BeginQuery: begin}, work)
}

// readHot reads the rows in PostgreSQL, and lists the files that may have more.
func (q Query) readHot(ctx context.Context, db *pgxpool.Pool, l *leaders) (files []tier.Part, err error) {
	err = q.inSnapshot(ctx, db, func(tx pgx.Tx) error {
		if err := q.readSpans(ctx, tx, l); err != nil {
			return err
		}
		files, err = q.search().Files(ctx, tx, q.Table.ID)
		return err
	})
	return files, err
}

func (q Query) readSpans(ctx context.Context, tx pgx.Tx, l *leaders) error {
	for _, span := range q.spans() {
		if err := q.readSpan(ctx, tx, span, l); err != nil || l.full() {
			return err
		}
	}
	return nil
}

func (q Query) readSpan(ctx context.Context, tx pgx.Tx, span span, l *leaders) error {
	var s statement
	first := fmt.Sprintf(" ORDER BY %s LIMIT %d", q.orderBy(), l.room-len(l.rows))
	columns, where := pg.Names("", q.fetched())+", "+s.alerting(q)+" AS _stow_alert", s.wanted(q)+" AND "+span(&s)
	parts := pg.Each(q.relations(), func(from string) string {
		return "(SELECT " + columns + " FROM " + from + " WHERE " + where + first + ")"
	})
	return tier.EachRow(ctx, tx, "SELECT * FROM ("+strings.Join(parts, " UNION ALL ")+") t"+first, tier.Args(s.args), func(row parquetfile.Row) error {
		if last := len(row) - 1; !l.full() {
			l.add(found{cloneRow(row[:last]), string(row[last]) == "t"})
		}
		return nil
	})
}

func cloneRow(row parquetfile.Row) parquetfile.Row {
	row = slices.Clone(row)
	for i := range row {
		row[i] = bytes.Clone(row[i])
	}
	return row
}
