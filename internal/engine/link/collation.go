package link

import (
	"context"
	"fmt"

	"github.com/pgstow/pgstow/internal/pg"
)

// collation says how text sorts and compares. postgres_fdw sends filters and sorts on text to the archive, and trusts
// them to mean the same there, so each view gives its columns the collation that they have on the source.
type collation struct {
	// Provider is c for libc, i for ICU and b for PostgreSQL's own.
	Provider, Locale, Rules string
	Deterministic           bool
}

// These are a collation as JSON: the database's default, and the pg_collation entry k. Each reads its row as JSON
// too, since the columns differ from one version of PostgreSQL to the next.
const (
	databaseCollation = `(
		SELECT jsonb_build_object('provider', coalesce(d ->> 'datlocprovider', 'c'), 'rules', d -> 'daticurules', 'deterministic', true,
		                          'locale', coalesce(d ->> 'datlocale', d ->> 'daticulocale', d ->> 'datcollate'))
		FROM pg_database, to_jsonb(pg_database) d WHERE datname = current_database())`
	collationOf = `CASE WHEN k.collprovider = 'd' THEN ` + databaseCollation + ` ELSE
		jsonb_build_object('provider', k.collprovider, 'rules', to_jsonb(k) -> 'collicurules', 'deterministic', k.collisdeterministic,
		                   'locale', coalesce(to_jsonb(k) ->> 'colllocale', to_jsonb(k) ->> 'colliculocale', k.collcollate::text)) END`
)

func defaultCollation(ctx context.Context, db pg.Querier) (c collation, err error) {
	if err := db.QueryRow(ctx, `SELECT `+databaseCollation).Scan(&c); err != nil {
		return c, fmt.Errorf("read the archive's collation: %w", err)
	}
	return c, nil
}

func (c collation) name() string { return pg.Ident(viewSchema, "order_"+digest(fmt.Sprint(c))) }

func (c collation) create() string {
	provider := map[string]string{"c": "libc", "i": "icu", "b": "builtin"}[c.Provider]
	options := fmt.Sprintf("provider = %s, locale = %s, deterministic = %t", provider, pg.Literal(c.Locale), c.Deterministic)
	if c.Rules != "" {
		options += ", rules = " + pg.Literal(c.Rules)
	}
	return fmt.Sprintf("CREATE COLLATION IF NOT EXISTS %s (%s)", c.name(), options)
}
