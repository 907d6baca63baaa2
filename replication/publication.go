package replication

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
)

// alter changes the publication, and tries for a while if a table is locked.
func (s *Source) alter(ctx context.Context, statement string) error {
	return pg.RetryLocks(ctx, 20*time.Second, func() error { return s.alterOnce(ctx, statement) })
}

// alterOnce changes the publication. That needs a lock which conflicts with autovacuum's.
func (s *Source) alterOnce(ctx context.Context, statement string) error {
	return s.Pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		return pg.Outlast(ctx, s.Pool, conn.Conn(), func(ctx context.Context) error {
			_, err := conn.Exec(ctx, statement)
			return err
		})
	})
}

// Publish adds a table to the publication, whole.
func (s *Source) Publish(ctx context.Context, t *catalog.Table) error {
	statement := fmt.Sprintf("ALTER PUBLICATION %s ADD TABLE ONLY %s", pg.Ident(s.Name), pg.Table(t.Name))
	if t.Filtered {
		statement = fmt.Sprintf("ALTER PUBLICATION %s DROP TABLE ONLY %s; %s", pg.Ident(s.Name), pg.Table(t.Name), statement)
	}
	if err := s.alter(ctx, statement); err != nil {
		return fmt.Errorf("publish %s: %w", t.Name, err)
	}
	return nil
}

// Unpublish takes every table but those in keep out of the publication. One that is locked now
// is left for the next call.
func (s *Source) Unpublish(ctx context.Context, keep []uint32) error {
	rows, _ := s.Pool.Query(ctx, `
		SELECT format('ALTER PUBLICATION %I DROP TABLE ONLY %s', pubname, prrelid::regclass)
		FROM pg_publication p JOIN pg_publication_rel ON prpubid = p.oid
		WHERE pubname = $1 AND prrelid <> ALL(coalesce($2::oid[], '{}'))`, s.Name, keep)
	statements, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		return fmt.Errorf("read the publication: %w", err)
	}
	for _, statement := range statements {
		if err := s.alterOnce(ctx, statement); err != nil && !pg.GaveWay(err) && !pg.Rejected(err) {
			return fmt.Errorf("unpublish a table: %w", err)
		}
	}
	return nil
}

// UnpublishUnfit takes out of the publication the tables that must not be in it. It needs no archive.
func (s *Source) UnpublishUnfit(ctx context.Context) error {
	var members []uint32
	err := s.Pool.QueryRow(ctx, `SELECT ARRAY(SELECT prrelid FROM pg_publication p JOIN pg_publication_rel ON prpubid = p.oid WHERE pubname = $1)`, s.Name).Scan(&members)
	if err != nil {
		return err
	}
	tables, err := catalog.Describe(ctx, s.Pool, s.Name, members)
	if err != nil {
		return err
	}
	fit := slices.DeleteFunc(members, func(oid uint32) bool { return tables[oid] == nil || tables[oid].Problem() != nil })
	if len(fit) == len(tables) {
		return nil
	}
	return s.Unpublish(ctx, fit)
}

// Writers are transactions that have written to a table and are still open. What they wrote before
// the table was published is in no snapshot yet, and will never be streamed.
type Writers struct {
	source    *Source
	relations []uint32
	open      []string
}

// Writers finds the transactions that are writing to a table now.
func (s *Source) Writers(ctx context.Context, t *catalog.Table) (*Writers, error) {
	w := &Writers{source: s}
	for _, r := range t.Relations() {
		w.relations = append(w.relations, r.OID)
	}
	return w, w.refresh(ctx)
}

// Open counts those that had not ended when last seen.
func (w *Writers) Open() int { return len(w.open) }

// A prepared transaction keeps its locks under a new name, with no pid, so any of those counts.
func (w *Writers) refresh(ctx context.Context) error {
	return w.source.Pool.QueryRow(ctx, `
		SELECT ARRAY(SELECT DISTINCT virtualtransaction FROM pg_locks
		             WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database())
		               AND relation = ANY($1) AND mode = 'RowExclusiveLock' AND granted
		               AND ($2::text[] IS NULL OR virtualtransaction = ANY($2) OR pid IS NULL))`, w.relations, w.open).Scan(&w.open)
}

// Wait returns when they have all ended, or once patience, if not zero, is over.
func (w *Writers) Wait(ctx context.Context, patience time.Duration) error {
	for start := time.Now(); len(w.open) > 0 && (patience == 0 || time.Since(start) < patience); {
		if err := retry.Sleep(ctx, min(10*time.Millisecond+time.Since(start)/4, time.Second)); err != nil {
			return err
		}
		if err := w.refresh(ctx); err != nil {
			return err
		}
	}
	return nil
}
