package retention

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// pointerGroup is the recorded pointers of one key to some restored rows.
type pointerGroup struct {
	Link model.PointerLink
	// Values is a JSON array with an array for each pointer: the key of its row, then its old values.
	Values string
	// XIDs are the removals that cleared them.
	XIDs []int64
}

// recordedPointers reads the pointers to some rows. Where a key has been used and removed twice, the latest removal counts.
const recordedPointers = `
	SELECT link, jsonb_agg(child_key || old_values)::text, array_agg(DISTINCT xid) FROM (
		SELECT u.*, rank() OVER (PARTITION BY parent_key ORDER BY xid DESC) AS age
		FROM pgstow.unlinked u WHERE table_id = $1 AND parent_key IN (SELECT key FROM jsonb_to_recordset($2) AS k (key text[]))
	) AS latest WHERE age = 1 GROUP BY link`

// relinked names the records that a restore has used, to be deleted once it commits.
type relinked struct {
	tableID int32
	keys    []byte
	xids    []int64
}

// relink sets the pointers that unlink cleared when these rows left, where they are still as it left them.
func (t *tableReturn) relink(ctx context.Context) error {
	var some bool
	err := t.Archive.Pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pgstow.unlinked WHERE table_id = $1)`, t.ID).Scan(&some)
	if err != nil || !some {
		return err
	}
	return t.eachIDs(ctx, func(ids []rowset.ID) error {
		keys := make([]map[string][]string, len(ids))
		for i, id := range ids {
			keys[i] = map[string][]string{"key": storedKey(t.Shape.Keyless(), id)}
		}
		encoded, err := json.Marshal(keys)
		if err != nil {
			return err
		}
		rows, _ := t.Archive.Pool.Query(ctx, recordedPointers, t.ID, encoded)
		groups, err := pgx.CollectRows(rows, pgx.RowToStructByPos[pointerGroup])
		if err != nil {
			return fmt.Errorf("read the pointers to rows of %s: %w", t.Name, err)
		}
		for _, group := range groups {
			if err := t.setPointers(ctx, group); err != nil {
				return fmt.Errorf("point rows of %s at %s again: %w", group.Link.Table, t.Name, err)
			}
			t.relinked = append(t.relinked, relinked{t.ID, encoded, group.XIDs})
		}
		return nil
	})
}

func (r *Restore) setPointers(ctx context.Context, group pointerGroup) error {
	child, columns, err := r.findPointing(ctx, group.Link)
	if err != nil {
		return err
	}
	if child == nil {
		r.note("the pointers in %s are not set again, because the table or their columns are gone", group.Link.Table)
		return nil
	}
	width := len(group.Link.Key)
	var sets, conditions []string
	for i, c := range columns {
		value := fmt.Sprintf("(_stow_p ->> %d)::%s", i, c.SourceBase)
		if i < width {
			conditions = append(conditions, rowset.Source.Equal("t.", c, value))
			continue
		}
		sets = append(sets, pg.Ident(c.Name)+" = "+value)
		conditions = append(conditions, fmt.Sprintf("%s IS NOT DISTINCT FROM ($2::text[])[%d]", rowset.Printed("t."+pg.Ident(c.Name)), i-width+1))
	}
	tag, err := r.tx.Exec(ctx, fmt.Sprintf("UPDATE %s AS t SET %s FROM jsonb_array_elements($1::text::jsonb) AS _stow_pointers (_stow_p) WHERE %s",
		child.From(), strings.Join(sets, ", "), strings.Join(conditions, " AND ")), group.Values, group.Link.Left)
	if err != nil {
		return err
	}
	if r.Relinked == nil {
		r.Relinked = map[string]int64{}
	}
	r.Relinked[model.KeyName{Table: child.Name, Columns: pg.Each(columns[width:], func(c model.Column) string { return c.Name })}.String()] += tag.RowsAffected()
	return nil
}

// findPointing finds a link's table, and the columns of its key followed by those that were cleared. The table is nil if any is gone.
func (r *Restore) findPointing(ctx context.Context, link model.PointerLink) (*catalog.Table, []model.Column, error) {
	var oid uint32
	err := r.tx.QueryRow(ctx, `SELECT coalesce(to_regclass($1)::oid, (SELECT oid FROM pg_class WHERE oid = $2), 0)`, pg.Table(link.Table), link.OID).Scan(&oid)
	if err != nil {
		return nil, nil, err
	}
	tables, err := catalog.Describe(ctx, r.tx, "", []uint32{oid})
	if err != nil || tables[oid] == nil {
		return nil, nil, err
	}
	var columns []model.Column
	nums, all := slices.Concat(link.KeyNums, link.ColumnNums), tables[oid].Shape.Columns
	for i, name := range slices.Concat(link.Key, link.Columns) {
		at := slices.IndexFunc(all, func(c model.Column) bool { return oid == link.OID && c.Num == nums[i] })
		if at < 0 {
			at = slices.IndexFunc(all, func(c model.Column) bool { return c.Name == name })
		}
		if at < 0 {
			return nil, nil, nil
		}
		columns = append(columns, all[at])
	}
	return tables[oid], columns, nil
}

// forgetPointers deletes the records that a committed restore has used.
func (r *Restore) forgetPointers(ctx context.Context) error {
	for _, used := range r.relinked {
		err := r.Archive.Exec(ctx, `
			DELETE FROM pgstow.unlinked WHERE table_id = $1 AND xid = ANY($3) AND parent_key IN (SELECT key FROM jsonb_to_recordset($2) AS k (key text[]))`,
			used.tableID, used.keys, used.xids)
		if err != nil {
			return fmt.Errorf("the rows are restored, but the archive still has a record of the pointers to them: %w", err)
		}
	}
	return nil
}
