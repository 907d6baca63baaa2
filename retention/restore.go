package retention

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/lineage"
	"github.com/pgstow/pgstow/replication"
)

// Tiers reaches the tiered rows for a restore. db is the one connection that has the restore's temporary tables.
type Tiers interface {
	Files(ctx context.Context, db *pgxpool.Pool, tables []archive.Table) (lineage.Files, error)
	// Untier moves the rows that meet a condition back to the cold table.
	Untier(ctx context.Context, db *pgxpool.Pool, t archive.Table, where string) error
}

// Restore copies archived rows back to the source, all or nothing. The cold rows stay; the stream
// hides them when it delivers the restored ones.
type Restore struct {
	Source  *replication.Source
	Archive *archive.Writer
	// Family is the table to restore and its children. Run appends the tables that they reference, if it looked there.
	Family  archive.Family
	Request model.Restore
	// DryRun does all the same on the source, and rolls it back.
	DryRun bool
	// Policies are the source's, for the references that they declare. Tiers is nil to leave tiered rows out.
	Policies []model.Policy
	Tiers    Tiers

	// Notes are what Run has to say beside its counts.
	Notes []string
	// Relinked counts, by key, the pointers that Run set again.
	Relinked map[string]int64

	conn *pgxpool.Conn
	// origin is nil unless the rows are tagged for the source's other subscribers, which then still have them.
	origin   *pg.Origin
	tagged   bool
	relinked []relinked
	tx       pgx.Tx
	xid      uint64
	returns  []*tableReturn
}

// Run restores, and counts the rows of each table in the family's order.
func (r *Restore) Run(ctx context.Context) (rows []int64, err error) {
	defer r.disconnect(ctx)
	writer := *r.Archive
	if writer.Pool, err = lineage.Connect(ctx, r.Archive.Pool); err != nil {
		return nil, err
	}
	defer writer.Pool.Close()
	if err := r.prepare(ctx, &writer); err != nil {
		return nil, r.explain(err)
	}
	// Only the source's commit has to wait for the archive's record, so both databases work at once.
	var recording errgroup.Group
	recording.Go(func() error { return r.record(ctx, &writer) })
	if err := cmp.Or(r.write(ctx), recording.Wait()); err != nil {
		return nil, errors.Join(r.explain(err), r.abandon(ctx))
	}
	crashpoint.Hit("restore.recorded")
	rows = make([]int64, len(r.Family.Tables))
	for _, t := range r.returns {
		rows[slices.IndexFunc(r.Family.Tables, func(member archive.Table) bool { return member.ID == t.ID })] = t.rows
	}
	if r.DryRun {
		return rows, nil
	}
	if err := r.tx.Commit(ctx); err != nil {
		return nil, fmt.Errorf("commit the restore of %s: %w", r.Family.Tables[0].Name, err)
	}
	crashpoint.Hit("restore.after_commit")
	return rows, r.forgetPointers(ctx)
}

// begin starts the source's transaction.
func (r *Restore) begin(ctx context.Context) (err error) {
	if r.conn, err = r.Source.Pool.Acquire(ctx); err != nil {
		return err
	}
	if r.inPlace() && !r.DryRun {
		if r.origin, err = pg.OpenOrigin(ctx, r.conn.Conn(), r.Source.Name, "restore"); err != nil {
			return err
		}
	}
	if r.tx, err = r.conn.Begin(ctx); err != nil {
		return err
	}
	if r.tagged = r.origin != nil; r.tagged {
		if _, err := r.tx.Exec(ctx, r.origin.TagSQL()); err != nil {
			return err
		}
	}
	return r.tx.QueryRow(ctx, `SELECT pg_current_xact_id()::text::bigint`).Scan(&r.xid)
}

// disconnect rolls back whatever was not committed, and frees the connection.
func (r *Restore) disconnect(ctx context.Context) {
	if r.conn == nil {
		return
	}
	defer r.conn.Release()
	if r.tx != nil {
		_ = r.tx.Rollback(ctx) // After a commit it has nothing to do, and after a failure the connection is closed.
	}
	if r.tagged {
		r.origin.Untag(ctx, r.conn.Conn().PgConn())
	}
	r.origin.Close(ctx, r.conn)
}

const foreignKeyViolation = "23503"

func (r *Restore) explain(err error) error {
	refused, _ := errors.AsType[*pgconn.PgError](err)
	switch code := pg.Code(err); {
	case code == foreignKeyViolation && r.Request.WithParents:
		return fmt.Errorf("nothing was restored, because %s needs a row that is neither on the source nor archived: %s (%w); insert it, or use --into",
			refused.TableName, refused.Detail, err)
	case code == foreignKeyViolation:
		return fmt.Errorf("nothing was restored, because %s needs a row that the source lacks: %s (%w); add --with-parents to bring it from the archive, or use --into",
			refused.TableName, refused.Detail, err)
	case code == pg.UniqueViolation:
		return fmt.Errorf("nothing was restored, because the source refuses the rows: %s (%w); narrow --where, or use --into", refused.Detail, err)
	case strings.HasPrefix(code, "23"):
		return fmt.Errorf("nothing was restored, because the source refuses the rows: %w; use --into", err)
	}
	return fmt.Errorf("nothing was restored: %w", err)
}

func (r *Restore) inPlace() bool { return r.Request.Into == "" }

func (r *Restore) note(format string, args ...any) {
	r.Notes = append(r.Notes, fmt.Sprintf(format, args...))
}

// prepare chooses the rows, begins the source's transaction, and copies them into temporary tables there.
func (r *Restore) prepare(ctx context.Context, writer *archive.Writer) error {
	if err := r.choose(ctx, writer.Pool); err != nil {
		return err
	}
	if err := r.begin(ctx); err != nil {
		return err
	}
	return writer.Do(ctx, func(tx *archive.Tx) error {
		for _, t := range r.returns {
			if err := t.stage(ctx, tx); err != nil {
				return err
			}
		}
		return nil
	})
}

// record tells the archive which rows come back, and to leave them on the source for a while.
func (r *Restore) record(ctx context.Context, writer *archive.Writer) error {
	if !r.hides() {
		return nil
	}
	return writer.Do(ctx, func(tx *archive.Tx) error {
		for _, t := range r.returns {
			if err := tx.RecordRestore(ctx, t.Table, r.xid); err != nil {
				return err
			}
			if !t.keyUnchanged() {
				continue
			}
			if err := tx.KeepChosen(ctx, t.Table, r.Request.Keep.Or("30d"), r.xid); err != nil {
				return err
			}
		}
		return nil
	})
}

func (r *Restore) abandon(ctx context.Context) error {
	if !r.hides() {
		return nil
	}
	for _, t := range r.returns {
		if err := r.Archive.AbandonRestore(context.WithoutCancel(ctx), t.Table, r.xid); err != nil {
			return err
		}
	}
	return nil
}
