package archive

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

const (
	purgePages    = 4096
	purgeFamilies = 200_000
)

// Purge deletes cold rows that meet a condition, exactly those, in short transactions.
type Purge struct {
	Writer *Writer
	// Where is the condition. Before, if not zero, says that it is just "archived before this time".
	Where  string
	Before time.Time
	// Permit is asked before each transaction; its error ends the purge. Done is told after each.
	Permit func(context.Context) error
	Done   func(t Table, rows int64)
}

// ArchivedBefore is the condition for rows that left the source before a time.
func ArchivedBefore(at time.Time) string {
	return "_stow_archived_at < " + pg.Literal(at.UTC().Format(time.RFC3339Nano)) + "::timestamptz"
}

// CountCold counts the cold rows that meet a condition.
func CountCold(ctx context.Context, db pg.Querier, t Table, where string) (rows int64, err error) {
	err = db.QueryRow(ctx, "SELECT count(*) FROM "+t.Cold()+" WHERE "+where).Scan(&rows)
	return rows, err
}

func (p Purge) step(ctx context.Context, work func(*Tx) error) error {
	if err := p.Permit(ctx); err != nil {
		return err
	}
	err := p.Writer.Do(ctx, func(tx *Tx) error {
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
	for _, part := range partitions {
		if err == nil && (p.Before.IsZero() || part.starts.Before(p.Before)) {
			err = p.partition(ctx, t, part)
		}
	}
	if err != nil {
		return fmt.Errorf("purge %s: %w", t.Name, err)
	}
	return nil
}

func (p Purge) partition(ctx context.Context, t Table, part partition) error {
	some, all := true, !p.Before.IsZero() && !part.ends.After(p.Before)
	if !all {
		err := p.Writer.Pool.QueryRow(ctx, fmt.Sprintf(`
			SELECT EXISTS (SELECT FROM %[1]s WHERE %[2]s), NOT EXISTS (SELECT FROM %[1]s WHERE (%[2]s) IS NOT TRUE)`, part.name, p.Where)).Scan(&some, &all)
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
	err := p.Writer.Pool.QueryRow(ctx, entered+fmt.Sprintf(` AND ($2 OR NOT EXISTS (SELECT FROM %s WHERE (%s) IS NOT TRUE))`, part.name, p.Where),
		part.name, !p.Before.IsZero() && !part.ends.After(p.Before)).Scan(&before)
	if err == nil {
		err = p.step(ctx, func(tx *Tx) error {
			if err := tx.run(ctx, "SET LOCAL lock_timeout = '400ms'", "DROP TABLE "+part.name); err != nil {
				return err
			}
			return tx.QueryRow(ctx, `DELETE FROM pgstow.partitions WHERE name = $1 AND entered = $2 RETURNING entered - departed`, part.name, before).Scan(&rows)
		})
	}
	if errors.Is(err, pgx.ErrNoRows) {
		return errDeclined
	} else if err == nil {
		p.Done(t, rows)
	}
	return err
}

// departSQL runs a DELETE on cold rows, under the alias c, keeps the ledger, and counts them.
func departSQL(deletion string) string {
	return fmt.Sprintf(`
		WITH gone AS (%s RETURNING c.tableoid), counts AS (SELECT tableoid AS part, count(*) AS rows FROM gone GROUP BY 1),
		ledger AS (UPDATE pgstow.partitions SET departed = departed + rows FROM counts WHERE name = part::regclass::text)
		SELECT coalesce(sum(rows), 0)::bigint FROM counts`, deletion)
}

func (p Purge) rows(ctx context.Context, t Table, part partition) error {
	var pages int64
	err := p.Writer.Pool.QueryRow(ctx, `SELECT pg_relation_size($1::text::regclass) / current_setting('block_size')::int`, part.name).Scan(&pages)
	for page := int64(0); page < pages && err == nil; page += purgePages {
		var rows int64
		err = p.step(ctx, func(tx *Tx) error {
			return tx.QueryRow(ctx, departSQL(fmt.Sprintf("DELETE FROM %s AS c WHERE ctid >= '(%d,0)' AND ctid < '(%d,0)' AND (%s) IS TRUE",
				part.name, page, page+purgePages, p.Where))).Scan(&rows)
		})
		if err == nil {
			p.Done(t, rows)
		}
	}
	return err
}

// Family purges the rows of a family's own table together with the child rows that belong to them.
func (p Purge) Family(ctx context.Context, f Family) error {
	root := f.Tables[0]
	for {
		counts := make([]int64, len(f.Tables))
		err := p.step(ctx, func(tx *Tx) error {
			s := selection{tx, f, f.linkColumns}
			err := s.create(ctx)
			if err == nil {
				err = tx.run(ctx, fmt.Sprintf("INSERT INTO %s SELECT %s FROM %s WHERE %s LIMIT %d", root.Chosen(), s.list("", root), root.Cold(), p.Where, purgeFamilies))
			}
			if err == nil {
				// A child archived before its parent left under another policy, which decides its time.
				err = s.addChildren(ctx, "true", "c._stow_state = 'deleted'")
			}
			for i, t := range f.Tables {
				if err == nil {
					err = tx.QueryRow(ctx, departSQL(fmt.Sprintf("DELETE FROM %s AS c WHERE _stow_id IN (SELECT _stow_id FROM %s) AND EXISTS (SELECT FROM %[2]s)",
						t.Cold(), t.Chosen()))).Scan(&counts[i])
				}
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("purge %s with its children: %w", root.Name, err)
		}
		for i, t := range f.Tables {
			p.Done(t, counts[i])
		}
		if counts[0] < purgeFamilies {
			return nil
		}
	}
}

// linkColumns lists the columns by which a table's children point at it.
func (f Family) linkColumns(t Table) []model.Column {
	return slices.DeleteFunc(slices.Clone(t.Shape.Columns), func(c model.Column) bool {
		return !slices.ContainsFunc(f.Links, func(l model.Link) bool { return l.Parent == t.ID && slices.Contains(l.ParentColumns, c.ID) })
	})
}
