package archive

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/pg"
)

// purgePages is how much of a partition one transaction goes through.
const purgePages = 4096

// Purge deletes cold rows, in short transactions.
type Purge struct {
	Writer *Writer
	// Where is the condition, for Table. Before, if not zero, says that it is just "archived before this time".
	Where  string
	Before time.Time
	// Permit is asked at the start of each transaction; its error ends the purge. Done is told after each.
	Permit func(context.Context) error
	Done   func(t Table, rows int64)
}

// purgeLock is the first key of an advisory lock that every transaction which deletes history shares.
const purgeLock = 1885827970

// GuardPurge must open each transaction that deletes history. It asks permit under a lock that AwaitPurges waits for.
func GuardPurge(ctx context.Context, tx pg.Querier, source string, permit func(context.Context) error) error {
	if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock_shared($1, hashtext($2))`, purgeLock, source); err != nil {
		return err
	}
	return permit(ctx)
}

// AwaitPurges returns once every transaction that was deleting a source's history has ended. Each later one
// asks for its permit afterwards, so it sees a hold that was stored before this call.
func AwaitPurges(ctx context.Context, db pg.Querier, source string) error {
	if _, err := db.Exec(ctx, `SELECT pg_advisory_xact_lock($1, hashtext($2))`, purgeLock, source); err != nil {
		return fmt.Errorf("wait for the running purge of source %s: %w", source, err)
	}
	return nil
}

// ArchivedBefore is the condition for rows that left the source before a time.
func ArchivedBefore(at time.Time) string {
	return "_stow_archived_at < " + pg.Literal(at.UTC().Format(time.RFC3339Nano)) + "::timestamptz"
}

// alias is the name by which a condition may refer to the table.
func (t Table) alias() string { return pg.Ident(t.Name.Name) }

// CountCold counts the cold rows that meet a condition.
func CountCold(ctx context.Context, db pg.Querier, t Table, where string) (rows int64, err error) {
	err = db.QueryRow(ctx, "SELECT count(*) FROM "+t.Cold()+" AS "+t.alias()+" WHERE "+where).Scan(&rows)
	return rows, t.failed("count the history of", err)
}

func (p Purge) step(ctx context.Context, work func(*Tx) error) error {
	err := p.Writer.Do(ctx, func(tx *Tx) error {
		if err := GuardPurge(ctx, tx, tx.Source, p.Permit); err != nil {
			return err
		}
		defer crashpoint.Hit("purge.before_commit")
		return work(tx)
	})
	crashpoint.Hit("purge.after_commit")
	return err
}

type partition struct {
	name         string
	starts, ends time.Time
	// open tells whether rows still arrive in it.
	open bool
}

// Table purges one table: whole partitions where it can, and row by row in the others.
func (p Purge) Table(ctx context.Context, t Table) error {
	rows, _ := p.Writer.Pool.Query(ctx, `
		SELECT name, starts, ends, ends > now() FROM pgstow.partitions WHERE table_id = $1 AND to_regclass(name) IS NOT NULL ORDER BY starts`, t.ID)
	partitions, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (part partition, err error) {
		err = row.Scan(&part.name, &part.starts, &part.ends, &part.open)
		return part, err
	})
	if err != nil {
		return t.failed("purge", err)
	}
	for _, part := range partitions {
		if !p.Before.IsZero() && !part.starts.Before(p.Before) {
			break
		}
		if err := p.partition(ctx, t, part); err != nil {
			return t.failed("purge", err)
		}
	}
	return nil
}

func (p Purge) partition(ctx context.Context, t Table, part partition) error {
	some, all := true, !p.Before.IsZero() && !part.ends.After(p.Before)
	if !all {
		err := p.Writer.Pool.QueryRow(ctx, fmt.Sprintf(`
			SELECT EXISTS (SELECT FROM %[1]s WHERE %[2]s), NOT EXISTS (SELECT FROM %[1]s WHERE (%[2]s) IS NOT TRUE)`, part.name+" AS "+t.alias(), p.Where)).Scan(&some, &all)
		if err != nil {
			return err
		}
	}
	if all && !part.open {
		if err := p.drop(ctx, t, part); !pg.Contended(err) && !errors.Is(err, errDeclined) {
			return err
		}
	}
	if !some {
		return nil
	}
	return p.rows(ctx, t, part)
}

// drop needs the table to itself for a moment. If a reader is in the way, the rows go one by one instead.
func (p Purge) drop(ctx context.Context, t Table, part partition) error {
	var before, rows int64
	const entered = `SELECT entered FROM pgstow.partitions WHERE name = $1`
	// The ledger shows whether a row has arrived since the partition was judged, without a scan under the lock.
	err := p.Writer.Pool.QueryRow(ctx, entered+fmt.Sprintf(` AND ($2 OR NOT EXISTS (SELECT FROM %s WHERE (%s) IS NOT TRUE))`, part.name+" AS "+t.alias(), p.Where),
		part.name, !p.Before.IsZero() && !part.ends.After(p.Before)).Scan(&before)
	if err != nil {
		return declinedIfNoRow(err)
	}
	err = p.step(ctx, func(tx *Tx) error {
		if err := tx.run(ctx, "SET LOCAL lock_timeout = '400ms'", "DROP TABLE "+part.name); err != nil {
			return err
		}
		return tx.QueryRow(ctx, `DELETE FROM pgstow.partitions WHERE name = $1 AND entered = $2 RETURNING entered - departed`, part.name, before).Scan(&rows)
	})
	if err != nil {
		return declinedIfNoRow(err)
	}
	p.Done(t, rows)
	return nil
}

func declinedIfNoRow(err error) error {
	if errors.Is(err, pgx.ErrNoRows) {
		return errDeclined
	}
	return err
}

// departSQL runs a DELETE on cold rows, keeps the ledger, and counts them.
func departSQL(deletion string) string {
	return fmt.Sprintf(`
		WITH gone AS (%s RETURNING tableoid), counts AS (SELECT tableoid AS part, count(*) AS rows FROM gone GROUP BY 1),
		ledger AS (UPDATE pgstow.partitions SET departed = departed + rows FROM counts WHERE name = part::regclass::text)
		SELECT coalesce(sum(rows), 0)::bigint FROM counts`, deletion)
}

func (p Purge) rows(ctx context.Context, t Table, part partition) error {
	var pages int64
	err := p.Writer.Pool.QueryRow(ctx, `SELECT pg_relation_size($1::text::regclass) / current_setting('block_size')::int`, part.name).Scan(&pages)
	if err != nil {
		return err
	}
	for page := int64(0); page < pages; page += purgePages {
		var rows int64
		err := p.step(ctx, func(tx *Tx) error {
			return tx.QueryRow(ctx, departSQL(fmt.Sprintf("DELETE FROM %s AS %s WHERE ctid >= '(%d,0)' AND ctid < '(%d,0)' AND (%s) IS TRUE",
				part.name, t.alias(), page, page+purgePages, p.Where))).Scan(&rows)
		})
		if err != nil {
			return err
		}
		p.Done(t, rows)
	}
	return nil
}
