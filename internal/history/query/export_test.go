package query

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// RowsRead counts, by the server's own statistics, the rows that one page takes from tables.
func RowsRead(t *testing.T, q Query, db *pgxpool.Pool) int {
	t.Helper()
	const count = `SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_user_tables WHERE schemaname = 'pgstow_data'`
	var before, after int
	err := q.inSnapshot(t.Context(), db, func(tx pgx.Tx) error {
		if err := tx.QueryRow(t.Context(), count).Scan(&before); err != nil {
			return err
		}
		if err := q.readSpans(t.Context(), tx, &leaders{room: q.Limit + 1}); err != nil {
			return err
		}
		return tx.QueryRow(t.Context(), count).Scan(&after)
	})
	if err != nil {
		t.Fatal(err)
	}
	return after - before
}
