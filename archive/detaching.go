package archive

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// Detaching is the intent to drop one of a source table's partitions.
type Detaching struct {
	OID    uint32          `json:"oid"`
	Parent uint32          `json:"parent"`
	Name   model.TableName `json:"name"`
	// Bound is its FOR VALUES clause. From, empty for MINVALUE, and To are the same as values of Column.
	Bound  string       `json:"bound"`
	From   string       `json:"from"`
	To     string       `json:"to"`
	Column model.Column `json:"column"`
	// Columns are those that its checksum covers.
	Columns []model.Column `json:"columns"`
	// Checksum is set once its rows are in cold.
	Checksum string `json:"-"`
}

func (d Detaching) where() string {
	column := pg.Ident(d.Column.Name)
	where := column + " < " + pg.Literal(d.To)
	if d.From != "" {
		where += " AND " + column + " >= " + pg.Literal(d.From)
	}
	return where
}

// RecordDetaching stores the intent, before anything is done on the source.
func (w *Writer) RecordDetaching(ctx context.Context, t Table, d Detaching) error {
	return w.Exec(ctx, `INSERT INTO pgstow.detaching (table_id, partition, intent) VALUES ($1, $2, $3)`, t.ID, d.OID, d)
}

// ForgetDetaching ends the intent.
func (w *Writer) ForgetDetaching(ctx context.Context, t Table, d Detaching) error {
	return w.Exec(ctx, `DELETE FROM pgstow.detaching WHERE table_id = $1 AND partition = $2`, t.ID, d.OID)
}

// Detachings lists a table's intents.
func Detachings(ctx context.Context, db pg.Querier, t Table) ([]Detaching, error) {
	rows, _ := db.Query(ctx, `SELECT intent, coalesce(checksum, '') FROM pgstow.detaching WHERE table_id = $1`, t.ID)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (d Detaching, err error) {
		err = row.Scan(&d, &d.Checksum)
		return d, err
	})
}

// PartitionChecksum sums up the live rows in a partition's range.
func PartitionChecksum(ctx context.Context, db pg.Querier, t Table, d Detaching) (sum string, err error) {
	var rows int64
	err = db.QueryRow(ctx, rowset.Archive.Checksum(d.Columns, "FROM "+t.Live()+" WHERE "+d.where())).Scan(&rows, &sum)
	return sum, err
}

// MovePartition moves the live rows in a partition's range to cold, as archived, and records their checksum.
func (tx *Tx) MovePartition(ctx context.Context, t Table, d Detaching) (rows int64, sum string, err error) {
	checkpoint, err := ReadCheckpoint(ctx, tx, tx.Source)
	if err != nil {
		return 0, "", err
	}
	if err := tx.run(ctx, t.openPartitionSQL(), "SET LOCAL work_mem = '64MB'"); err != nil {
		return 0, "", t.failed("prepare the history of", err)
	}
	move := t.retireSQL(d.where(), fate{archived, checkpoint.LSN}) + rowset.Archive.Checksum(d.Columns, "FROM gone")
	if err := tx.QueryRow(ctx, move).Scan(&rows, &sum); err != nil {
		return 0, "", t.failed("move a partition to the history of", err)
	}
	_, err = tx.Exec(ctx, `
		WITH changed AS (UPDATE pgstow.sources SET changed_lsn = greatest(changed_lsn, $5) WHERE name = $4)
		UPDATE pgstow.detaching SET checksum = $3 WHERE table_id = $1 AND partition = $2`, t.ID, d.OID, sum, tx.Source, checkpoint.LSN)
	return rows, sum, t.failed("record a moved partition of", err)
}
