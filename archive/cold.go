package archive

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// fate is what becomes of a row that leaves the live table.
type fate struct {
	// state is its _stow_state in cold, or nil if it is not kept: superseded, or forgotten by policy.
	state []byte
	lsn   uint64
}

// The values of _stow_state in cold.
var (
	archived = []byte("archived")
	deleted  = []byte("deleted")
)

// sql is the select list that toCold expects.
func (f fate) sql() string {
	return fmt.Sprintf("%s::text AS _stow_state, %d::bigint AS _stow_lsn", pg.Literal(string(f.state)), f.lsn)
}

func (t Table) openPartitionSQL() string {
	return fmt.Sprintf("SELECT pgstow.open_partition(%d)", t.ID)
}

// toCold opens a statement that appends the rows of a query, named gone, to the cold table, and counts them
// in the ledger. The query yields _stow_state, _stow_lsn and the columns. The caller adds the final SELECT.
func (t Table) toCold(gone string, columns []model.Column) string {
	return fmt.Sprintf(`
		WITH gone AS (%s), kept AS (
			INSERT INTO %s (_stow_state, _stow_lsn, %s)
			SELECT _stow_state, _stow_lsn, %[3]s FROM gone WHERE _stow_state IS NOT NULL RETURNING 1
		), ledger AS (
			UPDATE pgstow.partitions SET entered = entered + (SELECT count(*) FROM kept)
			WHERE table_id = %d AND starts <= now() AND now() < ends
		) `, gone, t.Cold(), pg.Names("", columns), t.ID)
}

// retireSQL opens a statement that moves the live rows, under the alias l, that meet a condition.
func (t Table) retireSQL(where string, f fate) string {
	return t.toCold(fmt.Sprintf("DELETE FROM %s AS l WHERE %s RETURNING %s, l.*", t.Live(), where, f.sql()), t.Shape.Columns)
}

// retire moves the live rows that meet a condition to cold, and counts them.
func (tx *Tx) retire(ctx context.Context, t Table, where string, f fate, args ...any) (rows int64, err error) {
	if err := tx.run(ctx, t.openPartitionSQL()); err != nil {
		return 0, err
	}
	err = tx.QueryRow(ctx, t.retireSQL(where, f)+"SELECT count(*) FROM gone", args...).Scan(&rows)
	return rows, err
}

// RetireAll keeps every live row of a table that the source has dropped, as deleted.
func (tx *Tx) RetireAll(ctx context.Context, t Table, lsn uint64) error {
	_, err := tx.retire(ctx, t, "true", fate{deleted, lsn})
	return t.failed("keep the last rows of", err)
}

// CheckLedger counts each cold partition and describes those that do not hold what the ledger says.
// It returns the number of rows that they are off by.
func CheckLedger(ctx context.Context, db pg.Querier, t Table) (off int64, faults []string, err error) {
	rows, _ := db.Query(ctx, fmt.Sprintf(`
		SELECT p.name, p.entered - p.departed, coalesce(c.rows, 0)
		FROM pgstow.partitions p
		LEFT JOIN (SELECT tableoid, count(*) AS rows FROM %s GROUP BY 1) AS c ON c.tableoid = to_regclass(p.name)
		WHERE p.table_id = $1 AND p.entered - p.departed <> coalesce(c.rows, 0) ORDER BY p.starts`, t.Cold()), t.ID)
	var (
		name       string
		want, have int64
	)
	_, err = pgx.ForEachRow(rows, []any{&name, &want, &have}, func() error {
		off += max(want-have, have-want)
		faults = append(faults, fmt.Sprintf("%s holds %d rows of history and the ledger says %d: restore it from a backup of the archive", name, have, want))
		return nil
	})
	return off, faults, t.failed("count the history of", err)
}
