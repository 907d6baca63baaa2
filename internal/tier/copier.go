package tier

import (
	"context"
	"fmt"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
)

// Copier copies tiered rows into temporary tables, for package lineage. It leaves the files as they are.
type Copier struct {
	files  Files
	tables map[int32]archive.Table
}

// NewCopier notes which of some tables have files. files.DB must be the connection that has the temporary tables.
func NewCopier(ctx context.Context, files Files, tables []archive.Table) (Copier, error) {
	c := Copier{files, map[int32]archive.Table{}}
	for _, t := range tables {
		var tiered bool
		if err := files.DB.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pgstow.tier_files WHERE table_id = $1)`, t.ID).Scan(&tiered); err != nil {
			return c, fmt.Errorf("look for the files of %s: %w", t.Name, err)
		}
		if tiered {
			c.tables[t.ID] = t
		}
	}
	return c, nil
}

// Has reports whether a table has tiered rows.
func (c Copier) Has(table int32) bool { return c.tables[table].ID != 0 }

// Copy inserts the archive's own columns, and the given ones, of the tiered rows that meet a condition.
func (c Copier) Copy(ctx context.Context, table int32, where, into string, columns []model.Column) error {
	listing, err := List(ctx, c.files.DB, table)
	if err != nil {
		return err
	}
	m := Match{Files: c.files, Table: c.tables[table], Where: model.Condition{SQL: where}}
	return m.CopyInto(ctx, listing, into, append([]model.Column{State, ArchivedAt, RowID, CommitLSN}, columns...))
}
