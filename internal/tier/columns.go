// Package tier moves cold rows on to Parquet files in an object store, and finds them there again.
//
// Files never change. The manifest in the archive says which of them count, and changes in the same
// transaction as the rows that enter or leave PostgreSQL, and as the Iceberg catalog's pointer.
// No transaction or lock is open while the store is asked for anything, so a slow store delays only what needs it.
//
// Conditions on tiered rows are judged by PostgreSQL, to which a row group's values are sent as
// arrays. That keeps their meaning the same in both tiers, for every type and collation.
package tier

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// The archive's own columns. Their IDs are part of the files' format, and no source column has one below zero.
var (
	State      = model.Column{ID: -1, Name: "_stow_state", OID: pgtype.TextOID, Type: "text"}
	ArchivedAt = model.Column{ID: -2, Name: "_stow_archived_at", OID: pgtype.TimestamptzOID, Type: "timestamptz"}
	RowID      = model.Column{ID: -3, Name: "_stow_id", OID: pgtype.Int8OID, Type: "bigint"}
	CommitLSN  = model.Column{ID: -4, Name: "_stow_lsn", OID: pgtype.Int8OID, Type: "bigint"}
)

// Beside the key and the age, this many leading columns have their ranges in the manifest.
const boundedColumns = 24

// storedColumns lists what a file keeps of each row.
func storedColumns(t archive.Table) []model.Column {
	return append([]model.Column{State, ArchivedAt, RowID, CommitLSN}, t.Shape.Columns...)
}

func describe(t archive.Table) parquetfile.Description {
	d := parquetfile.Description{Source: t.Source, Table: t.Name.String(), Key: t.Shape.Key, AgeColumn: t.AgeColumn}
	for i, c := range storedColumns(t) {
		column := parquetfile.ColumnOf(c)
		column.Bounded = i < boundedColumns || c.Name == t.AgeColumn || slices.Contains(t.Shape.Key, c.Name)
		d.Columns = append(d.Columns, column)
	}
	return d
}

// Place names the column of a Relation that numbers its rows from zero.
const Place = "_stow_place"

// Relation is SQL for a FROM item made of one text array a column, and the arguments of a statement
// that has those arrays after the given ones.
func Relation(columns []model.Column, values [][][]byte, before []string) (string, []any) {
	args := Args(before)
	var casts, arrays, names []string
	for i, c := range columns {
		args = append(args, pgtype.FlatArray[[]byte](values[i]))
		casts = append(casts, fmt.Sprintf("c%d::%s AS %s", i, c.Type, pg.Ident(c.Name)))
		arrays = append(arrays, fmt.Sprintf("$%d::text[]", len(args)))
		names = append(names, fmt.Sprintf("c%d", i))
	}
	return fmt.Sprintf("(SELECT %s, n - 1 AS %s FROM unnest(%s) WITH ORDINALITY AS u(%s, n))",
		strings.Join(casts, ", "), Place, strings.Join(arrays, ", "), strings.Join(names, ", ")), args
}

// Args passes a condition's values to pgx.
func Args(texts []string) []any {
	args := make([]any, len(texts))
	for i, text := range texts {
		args[i] = text
	}
	return args
}

// EachRow runs a statement and visits its rows as text. A row is valid only during its visit.
func EachRow(ctx context.Context, db pg.Querier, sql string, args []any, visit func(parquetfile.Row) error) error {
	rows, _ := db.Query(ctx, sql, append([]any{pgx.QueryResultFormats{pgx.TextFormatCode}}, args...)...)
	defer rows.Close()
	for rows.Next() {
		if err := visit(rows.RawValues()); err != nil {
			return err
		}
	}
	return rows.Err()
}
