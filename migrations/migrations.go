// Package migrations holds the SQL of the archive's bookkeeping schema. The number of the last
// migration applied is the archive's format version.
package migrations

import (
	"context"
	"embed"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"

	"github.com/pgstow/pgstow/internal/pg"
)

//go:embed *.sql
var files embed.FS

// Apply brings an archive database up to this release's format. Nodes that start together take turns.
func Apply(ctx context.Context, pool *pgxpool.Pool) error {
	all, _ := files.ReadDir(".") // They are embedded, and numbered from 1 with no gap.
	var format int
	err := pool.QueryRow(ctx, `SELECT coalesce(max(version_id), 0) FROM pgstow.format`, pgx.QueryExecModeExec).Scan(&format)
	if err != nil && !pg.Rejected(err) {
		return fmt.Errorf("reach the archive: %w", err)
	} else if format == len(all) {
		return nil
	}
	return migrate(ctx, pool.Config().ConnConfig)
}

func migrate(ctx context.Context, config *pgx.ConnConfig) error {
	db := stdlib.OpenDB(*config)
	defer db.Close()
	db.SetMaxOpenConns(1) // The lock belongs to a session, and ends with it.
	if _, err := db.ExecContext(ctx, `SELECT pg_advisory_lock(1885827955, 0)`); err != nil {
		return fmt.Errorf("reach the archive: %w", err)
	}
	if _, err := db.ExecContext(ctx, `CREATE SCHEMA IF NOT EXISTS pgstow`); err != nil {
		return fmt.Errorf("create the archive's pgstow schema: %w", err)
	}
	provider, err := goose.NewProvider(goose.DialectPostgres, db, files, goose.WithTableName("pgstow.format"))
	if err != nil {
		return fmt.Errorf("read the migrations: %w", err)
	}
	current, latest, err := provider.GetVersions(ctx)
	if err != nil {
		return fmt.Errorf("read the archive's format version: %w", err)
	}
	if current > latest {
		return fmt.Errorf("the archive has format %d and this pgstow knows only up to %d: upgrade pgstow", current, latest)
	}
	if _, err := provider.Up(ctx); err != nil {
		return fmt.Errorf("migrate the archive: %w", err)
	}
	return nil
}
