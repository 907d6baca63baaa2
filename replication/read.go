package replication

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// Read runs a long read of a table under one snapshot. If a session of the application, such as a
// migration, queues behind it, the read is cancelled and the error is pg.ErrYielded.
func (s *Source) Read(ctx context.Context, t *catalog.Table, read func(context.Context, pgx.Tx) error) error {
	if err := s.readers.Acquire(ctx, 1); err != nil {
		return context.Cause(ctx)
	}
	defer s.readers.Release(1)
	return s.Pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		return pg.Yield(ctx, s.Pool, conn.Conn().PgConn().PID(), func(ctx context.Context) error {
			return catalog.Snapshot(ctx, conn, func(tx pgx.Tx) error {
				// The lock comes before the snapshot, because a rewritten table looks empty to an older one.
				if _, err := tx.Exec(ctx, "LOCK "+t.From()+" IN ACCESS SHARE MODE"); err != nil {
					return err
				}
				return read(ctx, tx)
			})
		})
	})
}

// ReadChunks is Read for work that uses Chunk.Where.
func (s *Source) ReadChunks(ctx context.Context, t *catalog.Table, read func(context.Context, pgx.Tx) error) error {
	return s.Read(ctx, t, func(ctx context.Context, tx pgx.Tx) error {
		if err := findKeyOperators(ctx, tx, t); err != nil {
			return err
		}
		return read(ctx, tx)
	})
}

// findKeyOperators adds to the transaction's search_path the schemas of the extensions whose types are in
// the key, because a comparison of several columns at once cannot name each one's operator.
func findKeyOperators(ctx context.Context, tx pgx.Tx, t *catalog.Table) error {
	var schemas []string
	for _, c := range t.Shape.KeyColumns() {
		if qualified, ok := strings.CutPrefix(c.Equals, "OPERATOR("); ok {
			schemas = append(schemas, qualified[:strings.LastIndex(qualified, ".")])
		}
	}
	if schemas == nil {
		return nil
	}
	_, err := tx.Exec(ctx, `SELECT set_config('search_path', concat_ws(', ', nullif(current_setting('search_path'), ''), $1::text), true)`, strings.Join(schemas, ", "))
	return err
}

// Spellings finds those of some keys that the source has under another spelling, as a key that ignores case may.
// It returns each such key, and how the source spells it.
func (s *Source) Spellings(ctx context.Context, t *catalog.Table, ids []rowset.ID) (asked, found []rowset.ID, err error) {
	key := t.Shape.KeyColumns()
	var arrays, names, typed []string
	for i, c := range key {
		arrays, names = append(arrays, fmt.Sprintf("$%d::text[]", i+1)), append(names, fmt.Sprint("_stow_k", i))
		typed = append(typed, fmt.Sprintf("_stow_k%d::%s AS %s", i, c.SourceBase, pg.Ident(c.Name)))
	}
	query := fmt.Sprintf("SELECT %[1]s, %[2]s FROM (SELECT %[1]s, %[3]s FROM unnest(%[4]s) AS u (%[1]s)) AS a JOIN %[5]s AS t ON %[6]s",
		strings.Join(names, ", "), rowset.Texts("t.", key), strings.Join(typed, ", "), strings.Join(arrays, ", "), t.From(), rowset.Source.SameKey("t.", "a.", key))
	for some := range slices.Chunk(ids, 10_000) {
		err := s.Read(ctx, t, func(ctx context.Context, tx pgx.Tx) error {
			return rowset.Scan(ctx, tx.Conn().PgConn(), query, rowset.Arrays(some, len(key)), func(values [][]byte) {
				if from, to := rowset.NewID(values[:len(key)]), rowset.NewID(values[len(key):]); from != to {
					asked, found = append(asked, from), append(found, to)
				}
			})
		})
		if err != nil && !pg.Rejected(err) { // A key that is no longer a value of its type equals nothing.
			return nil, nil, fmt.Errorf("look up keys of %s: %w", t.Name, err)
		}
	}
	return asked, found, nil
}
