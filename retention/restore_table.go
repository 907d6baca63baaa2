package retention

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/replication"
)

// tableReturn is one table's part in a restore. Its rows pass through two temporary tables on the
// source: received, as the archive has them, and ready, in the types of the table that takes them.
type tableReturn struct {
	*Restore
	archive.Table
	rows   int64
	target *catalog.Table
	// columns are those of the target that the archive has values for.
	columns []model.Column
	// unfinished is set in a dry run whose rows lack a value that only a sequence gives.
	unfinished bool
}

func (t *tableReturn) received() string { return fmt.Sprintf("pg_temp._stow_received_%d", t.ID) }
func (t *tableReturn) ready() string    { return fmt.Sprintf("pg_temp._stow_ready_%d", t.ID) }

// stage fills ready.
func (t *tableReturn) stage(ctx context.Context, tx *archive.Tx) error {
	if err := t.receive(ctx, tx); err != nil {
		return fmt.Errorf("copy the rows of %s to the source: %w", t.Name, err)
	}
	if err := t.findTarget(ctx); err != nil {
		return err
	}
	if err := t.convert(ctx, tx); err != nil {
		return err
	}
	if t.hides() && !t.keyUnchanged() {
		return t.keepConverted(ctx, tx)
	}
	if t.inPlace() {
		return nil
	}
	present, err := t.skipPresent(ctx, "true")
	if t.rows -= present; present > 0 {
		t.note("%s already has %d of the rows, which are not added again", t.target.Name, present)
	}
	return err
}

func (t *tableReturn) receive(ctx context.Context, tx *archive.Tx) error {
	columns := pg.Join(t.Shape.Columns, func(c model.Column) string { return pg.Ident(c.Name) + " " + c.Type })
	if _, err := t.tx.Exec(ctx, fmt.Sprintf("CREATE TEMP TABLE %s (_stow_id bigint, %s) ON COMMIT DROP", t.received(), columns)); err != nil {
		return err
	}
	query := "SELECT _stow_id, " + pg.Join(t.Shape.Columns, func(c model.Column) string { return rowset.ForCopy(pg.Ident(c.Name), c.OID) }) + " FROM " + t.Chosen()
	return replication.Pipe(ctx, tx.Conn().PgConn(), query, func(rows io.Reader) error {
		tag, err := t.tx.Conn().PgConn().CopyFrom(ctx, rows, "COPY "+t.received()+" FROM STDIN (FORMAT binary)")
		t.rows = tag.RowsAffected()
		return err
	})
}

// findTarget reads the table that takes the rows.
func (t *tableReturn) findTarget(ctx context.Context) (err error) {
	oid := t.Shape.OID
	if !t.inPlace() {
		if oid, err = t.createTarget(ctx); err != nil {
			return err
		}
	}
	tables, err := catalog.Describe(ctx, t.tx, t.Restore.Source.Name, []uint32{oid})
	if err != nil {
		return err
	}
	if t.target = tables[oid]; t.target == nil {
		return fmt.Errorf("the source no longer has %s (%w): use --into", t.Name, ErrChanged)
	}
	return nil
}

// createTarget makes the table for --into if need be, with every column that the archive has, and the types
// that are still sure to exist.
func (t *tableReturn) createTarget(ctx context.Context) (oid uint32, err error) {
	name, err := model.ParseTableName(t.Request.Into)
	if err != nil {
		return 0, fmt.Errorf("--into: %w", err)
	}
	if t.ID != t.Family.Tables[0].ID {
		name = t.Beside(name)
	}
	_, err = t.tx.Exec(ctx, fmt.Sprintf("CREATE TABLE IF NOT EXISTS %s (%s)", pg.Table(name), pg.Join(t.Shape.Columns, func(c model.Column) string {
		if c.Retired || t.State != model.Mirroring {
			return pg.Ident(c.Name) + " " + c.Type
		}
		return pg.Ident(c.Name) + " " + c.SourceBase
	})))
	if err != nil {
		return 0, fmt.Errorf("create %s: %w", name, err)
	}
	if err := t.tx.QueryRow(ctx, `SELECT $1::text::regclass::oid`, pg.Table(name)).Scan(&oid); err != nil {
		return 0, err
	}
	if oid == t.Shape.OID {
		return 0, fmt.Errorf("--into names %s itself: leave it out, or name another table", t.Name)
	}
	return oid, nil
}

// archived finds the archive's column for one of the target's.
func (t *tableReturn) archived(name string) (model.Column, bool) {
	i := slices.IndexFunc(t.Shape.Columns, func(c model.Column) bool { return c.Name == name })
	if i < 0 {
		return model.Column{}, false
	}
	return t.Shape.Columns[i], true
}

// keyUnchanged reports whether the rows' keys are sure to print on the source as they do in the archive.
func (t *tableReturn) keyUnchanged() bool {
	plain := []uint32{pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.UUIDOID, pgtype.TextOID, pgtype.VarcharOID}
	return !t.Shape.Keyless() && len(t.Shape.Active()) == len(t.Shape.Columns) && !slices.ContainsFunc(t.Shape.KeyColumns(), func(c model.Column) bool {
		return !slices.Contains(plain, c.SourceOID) || c.AddedAfter != 0 || c.Generated
	})
}

// keepConverted has removal leave the rows alone for a while, by the identities that they get on the source.
func (t *tableReturn) keepConverted(ctx context.Context, tx *archive.Tx) error {
	return t.eachIDs(ctx, func(ids []rowset.ID) error { return tx.Keep(ctx, t.Table, ids, t.Request.Keep.Or("30d"), t.xid) })
}

// eachIDs passes on the identities of the rows that come back, some thousands at a time.
func (t *tableReturn) eachIDs(ctx context.Context, use func([]rowset.ID) error) error {
	identity := rowset.Texts("", t.Shape.KeyColumns())
	if t.Shape.Keyless() {
		identity = rowset.Source.Digest("", t.Shape.Active())
	}
	if _, err := t.tx.Exec(ctx, fmt.Sprintf("DECLARE ids CURSOR FOR SELECT %s FROM %s", identity, t.ready())); err != nil {
		return err
	}
	for {
		var ids []rowset.ID
		err := rowset.Scan(ctx, t.tx.Conn().PgConn(), "FETCH 20000 FROM ids", nil, func(values [][]byte) { ids = append(ids, rowset.NewID(values)) })
		if err != nil {
			return err
		}
		if len(ids) == 0 {
			_, err = t.tx.Exec(ctx, "CLOSE ids")
			return err
		}
		if err := use(ids); err != nil {
			return err
		}
	}
}
