package query

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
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
	// Cut is set if the page ended before its limit because of its size.
	Cut bool
	// Alerting tells whether a row is under one of the caller's alert rules, and Alerts of which tables:
	// the query's own, or embedded ones.
	Alerting bool
	Alerts   []model.TableName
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

// origin is where a query's rows are.
type origin struct {
	db    *pgxpool.Pool
	store *model.ObjectStore
}

func (o origin) files() tier.Files { return tier.Files{DB: o.db, Store: o.store} }

// Page reads one page. It keeps no connection when it returns, nor while it waits for the object store.
func (q Query) Page(ctx context.Context, db *pgxpool.Pool, store *model.ObjectStore) (Page, error) {
	if q.None {
		return Page{}, q.Check(ctx, db)
	}
	from, limit := origin{db, store}, cmp.Or(q.Limit, DefaultLimit)
	q, err := q.narrowed(ctx, from)
	if err != nil {
		return Page{}, err
	}
	q, more, err := q.pastOffset(ctx, from)
	if !more {
		return Page{}, err
	}
	rows, more, err := q.read(ctx, from, limit)
	if err != nil {
		return Page{}, err
	}
	page := Page{Cut: more && len(rows) < limit}
	if more {
		if page.Next, err = q.cursorAt(rows[len(rows)-1].values); err != nil {
			return Page{}, err
		}
	}
	presented, err := q.present(ctx, from, rows)
	for _, row := range presented {
		page.Rows, page.Alerts = append(page.Rows, row.values), union(page.Alerts, row.alerts)
	}
	page.Alerting = len(page.Alerts) > 0
	return page, err
}

// pastOffset gives the query for the rows after the offset, or false if there are none. It reads only the order's columns.
func (q Query) pastOffset(ctx context.Context, from origin) (Query, bool, error) {
	skipping := q
	skipping.needed = nil
	for q.Offset > 0 {
		rows, more, err := skipping.read(ctx, from, min(q.Offset, MaxLimit))
		if !more {
			return q, false, err
		}
		skipping.after = skipping.placeAfter(rows[len(rows)-1].values)
		q.after, q.Offset = skipping.after, q.Offset-len(rows)
	}
	return q, true, nil
}

// read gives the first wanted rows, with the fetched columns, and reports whether more follow.
func (q Query) read(ctx context.Context, from origin, limit int) (rows []found, more bool, err error) {
	var l *leaders
	err = q.attempt(ctx, from, func() error {
		l = &leaders{room: limit + 1}
		files, err := q.readHot(ctx, from.db, l)
		if err != nil {
			return err
		}
		return q.readTiered(ctx, from.files(), files, l)
	})
	if err != nil {
		return nil, false, err
	}
	return l.rows[:min(len(l.rows), l.room-1)], l.full(), nil
}

// attempt starts a read again if a file was replaced under it, or a lock was in its way.
func (q Query) attempt(ctx context.Context, from origin, read func() error) error {
	passing := func(err error) bool { return errors.Is(err, tier.ErrReplaced) || pg.Contended(err) }
	if err := (retry.Schedule{First: 10 * time.Millisecond, Longest: 50 * time.Millisecond, Attempts: 3}).Do(ctx, passing, read); err != nil {
		return q.explain(ctx, from.db, err)
	}
	return nil
}

// inSnapshot runs work where the cold table and the manifest agree. The lock comes before the
// snapshot, since a partition that tiering has emptied and dropped vanishes from older snapshots too.
func (q Query) inSnapshot(ctx context.Context, db catalog.Beginner, work func(pgx.Tx) error) error {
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
