package query

import (
	"context"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier"
)

// Count counts the rows that the filters ask for and the rules allow, as they were at one moment, whatever
// the cursor, offset and limit. A file is read only if its bounds do not decide for all of its rows.
func (q Query) Count(ctx context.Context, db *pgxpool.Pool, store *model.ObjectStore) (int64, error) {
	from := origin{db, store}
	q, err := q.narrowed(ctx, from)
	if err != nil {
		return 0, err
	}
	var count int64
	err = q.attempt(ctx, from, func() (err error) {
		count, err = q.count(ctx, from)
		return err
	})
	return count, err
}

func (q Query) count(ctx context.Context, from origin) (int64, error) {
	var s statement
	var hot int64
	var listing tier.Listing
	where := s.wanted(q)
	counts := pg.Each(q.relations(), func(relation string) string { return "(SELECT count(*) FROM " + relation + " WHERE " + where + ")" })
	err := q.inSnapshot(ctx, from.db, func(tx pgx.Tx) (err error) {
		if err := tx.QueryRow(ctx, "SELECT "+strings.Join(counts, " + "), tier.Args(s.args)...).Scan(&hot); err != nil {
			return err
		}
		listing, err = tier.List(ctx, tx, q.Table.ID)
		return err
	})
	if err != nil || listing.Empty() {
		return hot, err
	}
	if err := decoding.Acquire(ctx, 1); err != nil {
		return 0, err
	}
	defer decoding.Release(1)
	tiered, err := tier.Match{Files: from.files(), Table: q.Table, Where: model.Condition{SQL: where, Args: s.args}}.CountIn(ctx, listing)
	return hot + tiered, err
}
