package replication

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/pg"
)

// openTransactions names the oldest transactions that have written something, each with the way to end it.
// With $1 it names only those that have written to one of these relations. Only a role with pg_read_all_stats
// sees when another role's transaction began.
const openTransactions = `
	WITH writers AS (
		SELECT pid, virtualtransaction FROM pg_locks
		WHERE relation = ANY($1) AND mode = 'RowExclusiveLock' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
	)
	SELECT description FROM (
		SELECT age(transaction), format('the prepared transaction %1$L of role %2$s in database %3$s, prepared at %4$s (COMMIT PREPARED or ROLLBACK PREPARED %1$L ends it)',
		                                gid, owner, database, date_trunc('second', prepared))
		FROM pg_prepared_xacts p
		WHERE $1::oid[] IS NULL OR EXISTS (SELECT FROM pg_locks JOIN writers USING (virtualtransaction) WHERE transactionid = p.transaction)
		UNION ALL
		SELECT age(backend_xid), format('the open transaction of pid %s (%s)', pid, concat_ws(', ',
		           'role ' || usename, 'database ' || datname, 'application ' || nullif(application_name, ''), state, 'begun at ' || date_trunc('second', xact_start)))
		FROM pg_stat_activity WHERE backend_xid IS NOT NULL AND ($1::oid[] IS NULL OR pid IN (SELECT pid FROM writers))
	) AS open (age, description) ORDER BY age DESC LIMIT 3`

// OpenTransactions names the oldest transactions that a new slot waits for. It is empty if there are none.
func (s *Source) OpenTransactions(ctx context.Context) (string, error) {
	return nameTransactions(ctx, s.Pool, nil)
}

// Names names the oldest of the transactions.
func (w *Writers) Names(ctx context.Context) (string, error) {
	return nameTransactions(ctx, w.source.Pool, w.relations)
}

func nameTransactions(ctx context.Context, db pg.Querier, relations []uint32) (string, error) {
	rows, _ := db.Query(ctx, openTransactions, relations)
	names, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		return "", fmt.Errorf("list the source's open transactions: %w", err)
	}
	return strings.Join(names, "; "), nil
}
