package retention

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/replication"
)

// Restore copies archived rows back to the source, all or nothing. The cold rows stay; the stream
// hides them when it delivers the restored ones.
type Restore struct {
	Source  *replication.Source
	Archive *archive.Writer
	Family  archive.Family
	Request model.Restore
	DryRun  bool

	tx      pgx.Tx
	xid     uint64
	returns []*tableReturn
}

// Run restores, and counts the rows of each table in the family's order.
func (r *Restore) Run(ctx context.Context) (rows []int64, err error) {
	if r.tx, err = r.Source.Pool.Begin(ctx); err != nil {
		return nil, err
	}
	defer r.tx.Rollback(ctx)
	if err := r.tx.QueryRow(ctx, `SELECT pg_current_xact_id()::text::bigint`).Scan(&r.xid); err != nil {
		return nil, err
	}
	if err := r.Archive.Do(ctx, func(tx *archive.Tx) error { return r.stage(ctx, tx) }); err != nil {
		return nil, explain(err)
	}
	crashpoint.Hit("restore.recorded")
	if err := r.write(ctx); err != nil {
		return nil, errors.Join(explain(err), r.abandon(ctx))
	}
	for _, t := range r.returns {
		rows = append(rows, t.rows)
	}
	if r.DryRun {
		return rows, nil
	}
	if err := r.tx.Commit(ctx); err != nil {
		return nil, fmt.Errorf("commit the restore: %w", err)
	}
	crashpoint.Hit("restore.after_commit")
	return rows, nil
}

func explain(err error) error {
	if strings.HasPrefix(pg.Code(err), "23") {
		return fmt.Errorf("nothing was restored, because the source refuses the rows: %w; restore what they reference first, or use --into", err)
	}
	return fmt.Errorf("nothing was restored: %w", err)
}

func (r *Restore) inPlace() bool { return r.Request.Into == "" }

// stage copies the chosen rows into temporary tables on the source, and records them in the archive.
func (r *Restore) stage(ctx context.Context, tx *archive.Tx) error {
	if err := tx.ChooseRestore(ctx, r.Family, r.Request); err != nil {
		return err
	}
	for i, t := range r.Family.Tables {
		ret := &tableReturn{Restore: r, Table: t}
		r.returns = append(r.returns, ret)
		err := ret.receive(ctx, tx)
		if err == nil {
			err = ret.findTarget(ctx, i == 0)
		}
		if err == nil {
			err = ret.convert(ctx)
		}
		if err == nil && r.inPlace() && !r.DryRun {
			err = ret.record(ctx, tx)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// write inserts every table's rows in one statement, parents first, so that rows may reference each other.
func (r *Restore) write(ctx context.Context) error {
	var inserts []string
	for _, t := range r.returns {
		if err := t.checkKeysFree(ctx); err != nil {
			return err
		}
		if t.rows > 0 {
			inserts = append(inserts, t.insertSQL())
		}
	}
	if r.DryRun || len(inserts) == 0 {
		return nil
	}
	statement := inserts[0]
	if len(inserts) > 1 {
		var counts []string
		for i := range inserts {
			inserts[i], counts = fmt.Sprintf("i%d AS (%s RETURNING 1)", i, inserts[i]), append(counts, fmt.Sprintf("SELECT count(*) FROM i%d", i))
		}
		statement = "WITH " + strings.Join(inserts, ", ") + " " + strings.Join(counts, " UNION ALL ")
	}
	if r.inPlace() {
		statement = r.Source.MarkSQL() + "; " + statement
	}
	// Deferred triggers fire now, so that the comparison sees what they did.
	if _, err := r.tx.Exec(ctx, statement+"; SET CONSTRAINTS ALL IMMEDIATE"); err != nil {
		return err
	}
	for _, t := range r.returns {
		if err := t.compare(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (r *Restore) abandon(ctx context.Context) error {
	if !r.inPlace() || r.DryRun {
		return nil
	}
	for _, t := range r.Family.Tables {
		if err := r.Archive.AbandonRestore(context.WithoutCancel(ctx), t, r.xid); err != nil {
			return err
		}
	}
	return nil
}
