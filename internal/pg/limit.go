package pg

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgxpool"
)

// TooManyConnections is the SQLSTATE of a connection that a limit refuses.
const TooManyConnections = "53300"

// ConnectionLimit is the most connections that db's role may have to its database, by the role's limit,
// the database's or the server's. What others use of them is not subtracted.
func ConnectionLimit(ctx context.Context, db Querier) (limit int32, err error) {
	err = db.QueryRow(ctx, `
		SELECT CASE WHEN rolsuper THEN current_setting('max_connections')::int
		            ELSE least(nullif(rolconnlimit, -1), nullif(datconnlimit, -1),
		                       current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int) END
		FROM pg_roles, pg_database WHERE rolname = session_user AND datname = current_database()`).Scan(&limit)
	if err != nil {
		return 0, fmt.Errorf("read the connection limit: %w", err)
	}
	return limit, nil
}

// PoolWithin is Pool, made smaller if need be to leave spare connections under the role's limit. It connects at once.
func PoolWithin(ctx context.Context, url string, size, spare int32, extra Settings) (*pgxpool.Pool, error) {
	pool, err := Pool(url, size, extra)
	if err != nil {
		return nil, err
	}
	limit, err := ConnectionLimit(ctx, pool)
	if err == nil && limit >= size+spare {
		return pool, nil
	}
	pool.Close()
	if err != nil {
		return nil, err
	}
	return Pool(url, min(size, max(limit-spare, 2)), extra)
}
