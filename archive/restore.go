package archive

import (
	"context"
	"fmt"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// execText runs a statement that holds a user's condition, whose parameters are text.
func (tx *Tx) execText(ctx context.Context, sql string, args []string) (int64, error) {
	params := make([][]byte, len(args))
	for i, arg := range args {
		params[i] = []byte(arg)
	}
	tag, err := tx.Conn().PgConn().ExecParams(ctx, sql, params, nil, nil, nil).Close()
	return tag.RowsAffected(), err
}

// ChooseRestore fills each table's Chosen with the rows that a request brings back: of each key the
// latest version that matches, and the child rows that belong to those. Rows that the application
// deleted match only a condition that names _stow_state.
func (tx *Tx) ChooseRestore(ctx context.Context, f Family, request model.Restore) error {
	s := selection{tx, f, func(t Table) []model.Column { return t.Shape.Columns }}
	if err := s.create(ctx); err != nil {
		return err
	}
	root, where := f.Tables[0], "NOT _stow_hidden AND (\n"+request.Where+"\n)"
	if !strings.Contains(strings.ToLower(request.Where), "_stow_state") {
		where += " AND _stow_state = 'archived'"
	}
	_, err := tx.execText(ctx, fmt.Sprintf("INSERT INTO %s SELECT %s FROM %s AS %s WHERE %s",
		root.Chosen(), s.list("", root), f.cold(root), pg.Ident(root.Name.Name), where), request.Args)
	if err != nil {
		return fmt.Errorf("the restore's where: %w", err)
	}
	if _, err := tx.narrow(ctx, root, request); err != nil {
		return err
	}
	if err := s.addChildren(ctx, "NOT c._stow_hidden", "c._stow_state = 'archived'"); err != nil {
		return err
	}
	for _, t := range f.Tables {
		if outside, err := tx.narrow(ctx, t, request); err != nil {
			return err
		} else if outside > 0 {
			return fmt.Errorf("the restore would bring back rows of %s that you may not read", t.Name)
		}
	}
	return nil
}

// narrow drops from a table's Chosen the rows outside the caller's limit, which it counts, and all but the latest of each key.
func (tx *Tx) narrow(ctx context.Context, t Table, request model.Restore) (outside int64, err error) {
	if limit, limited := request.Limits[t.Name.String()]; limited && limit.SQL != "" {
		outside, err = tx.execText(ctx, "DELETE FROM "+t.Chosen()+" WHERE ("+limit.SQL+") IS NOT TRUE", limit.Args)
	}
	if err == nil && !t.Shape.Keyless() {
		err = tx.run(ctx, fmt.Sprintf("DELETE FROM %[1]s AS a USING %[1]s AS b WHERE %s AND a._stow_id < b._stow_id",
			t.Chosen(), rowset.Archive.SameKey("a.", "b.", t.Shape.KeyColumns())))
	}
	return outside, err
}

// RecordRestore notes that a source transaction brings a table's Chosen rows back.
func (tx *Tx) RecordRestore(ctx context.Context, t Table, xid uint64) error {
	_, err := tx.Exec(ctx, `INSERT INTO pgstow.restoring SELECT $1, $2, _stow_id FROM `+t.Chosen(), t.ID, xid)
	if err == nil {
		_, err = tx.Exec(ctx, `DELETE FROM pgstow.kept WHERE table_id = $1 AND until < now()`, t.ID)
	}
	return err
}

// Keep makes removal leave restored rows alone for a while.
func (tx *Tx) Keep(ctx context.Context, t Table, ids []rowset.ID, span model.Span, xid uint64) error {
	_, err := tx.Exec(ctx, `
		INSERT INTO pgstow.kept SELECT DISTINCT $1::int, id, now() + $3::text::interval, $4::bigint FROM unnest($2::bytea[]) AS id
		ON CONFLICT (table_id, identity) DO UPDATE SET until = excluded.until`, t.ID, idBytes(ids), span.Interval(), xid)
	return err
}

// AbandonRestore forgets a restore whose source transaction is known to have failed.
func (w *Writer) AbandonRestore(ctx context.Context, t Table, xid uint64) error {
	return w.Exec(ctx, `
		WITH kept AS (DELETE FROM pgstow.kept WHERE table_id = $1 AND xid = $2)
		DELETE FROM pgstow.restoring WHERE table_id = $1 AND xid = $2`, t.ID, xid)
}

// Beside names the table that takes a child's rows when its parent's go into another table.
func (t Table) Beside(into model.TableName) model.TableName {
	return model.TableName{Schema: into.Schema, Name: shorten(into.Name+"_"+t.Name.Name, "")}
}
