// Package archive is the archive database: its tables, applying changes to them, and purging them.
package archive

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/migrations"
)

// Open connects to an archive database and brings its bookkeeping schema up to date.
func Open(ctx context.Context, url string, connections int32) (*pgxpool.Pool, error) {
	pool, err := pg.PoolWithin(ctx, url, connections, 2, nil)
	if err != nil {
		return nil, fmt.Errorf("reach the archive: %w", err)
	}
	if err := migrations.Apply(ctx, pool); err != nil {
		pool.Close()
		return nil, err
	}
	return pool, nil
}

// failed says what was being done to the table when an error came. It is nil for no error.
func (t Table) failed(doing string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %s: %w", doing, t.Name, err)
}
