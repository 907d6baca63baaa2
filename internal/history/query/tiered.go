package query

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/semaphore"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier"
)

// decoding bounds the row groups in memory, however many callers there are.
var decoding = semaphore.NewWeighted(4)

func (q Query) search() tier.Search {
	lead := q.order[0]
	s := tier.Search{Order: lead, Tests: tests(q.filters)}
	switch {
	case q.after == nil:
	case q.after[0] != nil:
		op := map[bool]string{false: ">=", true: "<="}[lead.Descending]
		s.Tests = append(s.Tests, tier.Test{Column: lead.Column, Op: op, Values: []string{*q.after[0]}, OrNull: !lead.NullsFirst})
	case !lead.NullsFirst:
		s.Tests = append(s.Tests, tier.Test{Column: lead.Column, OrNull: true})
	}
	return s
}

// readTiered lets the rows of the files compete for the page.
func (q Query) readTiered(ctx context.Context, files tier.Files, parts []tier.Part, l *leaders) error {
	return q.eachInReach(ctx, files.DB, parts, l, func(file tier.Part) error {
		groups, err := q.search().Groups(ctx, files.DB, file.Path)
		if err != nil || len(groups) == 0 {
			return err
		}
		if err := decoding.Acquire(ctx, 1); err != nil {
			return err
		}
		defer decoding.Release(1)
		r, err := files.Open(ctx, file.Path)
		if err != nil {
			return err
		}
		return q.eachInReach(ctx, files.DB, groups, l, func(group tier.Part) error {
			if err := r.Load(group.Group); err != nil {
				return err
			}
			rows, err := q.readGroup(ctx, files.DB, r, l.room)
			if err != nil || len(rows) == 0 {
				return err
			}
			return q.merge(ctx, files.DB, l, rows)
		})
	})
}

// eachInReach visits parts in order, and stops at the first that begins after a full page ends.
func (q Query) eachInReach(ctx context.Context, db pg.Querier, parts []tier.Part, l *leaders, visit func(tier.Part) error) error {
	lead := q.order[0]
	for _, part := range parts {
		if l.full() && part.First != nil {
			last, past := l.rows[len(l.rows)-1].values[placeOf(q.fetched(), lead.Column)], lead.NullsFirst
			if last != nil {
				compare := fmt.Sprintf("SELECT $1::%s %s $2::%[1]s", lead.Column.Type, map[bool]string{false: ">", true: "<"}[lead.Descending])
				if err := db.QueryRow(ctx, compare, *part.First, string(last)).Scan(&past); err != nil {
					return err
				}
			}
			if past {
				return nil
			}
		}
		if err := visit(part); err != nil {
			return err
		}
	}
	return nil
}

// readGroup gives the first wanted rows of the loaded group. Only if there are some does it decode
// the columns that the choice did not need.
func (q Query) readGroup(ctx context.Context, db pg.Querier, r *tier.Reader, limit int) ([]found, error) {
	judged := q.judged()
	values, err := r.Read(judged)
	if err != nil {
		return nil, err
	}
	var s statement
	alerting, where := s.alerting(q), s.wanted(q)+" AND "+q.follows(&s, 0)
	relation, args := tier.Relation(judged, values, s.args)
	result, _ := db.Query(ctx, fmt.Sprintf("SELECT %s, %s AS _stow_alert FROM %s t WHERE %s ORDER BY %s LIMIT %d",
		tier.Place, alerting, relation, where, q.orderBy(), limit), args...)
	var places []int32
	var rows []found
	var place int32
	var row found
	_, err = pgx.ForEachRow(result, []any{&place, &row.alerting}, func() error {
		places, rows = append(places, place), append(rows, row)
		return nil
	})
	if err != nil || len(rows) == 0 {
		return nil, err
	}
	r.Narrow(places)
	if values, err = r.Read(q.fetched()); err != nil {
		return nil, err
	}
	for i, place := range places {
		for _, column := range values {
			rows[i].values = append(rows[i].values, bytes.Clone(column[place]))
		}
	}
	return rows, nil
}

// merge has PostgreSQL sort the leaders and more rows together, and keeps the first.
func (q Query) merge(ctx context.Context, db pg.Querier, l *leaders, more []found) error {
	all, columns, fetched := slices.Concat(l.rows, more), q.orderColumns(), q.fetched()
	values := make([][][]byte, len(columns))
	for i, c := range columns {
		at := placeOf(fetched, c)
		for _, row := range all {
			values[i] = append(values[i], row.values[at])
		}
	}
	relation, args := tier.Relation(columns, values, nil)
	result, _ := db.Query(ctx, fmt.Sprintf("SELECT %s FROM %s t ORDER BY %s LIMIT %d", tier.Place, relation, q.orderBy(), l.room), args...)
	places, err := pgx.CollectRows(result, pgx.RowTo[int])
	*l = leaders{room: l.room}
	for _, place := range places {
		l.add(all[place])
	}
	return err
}
