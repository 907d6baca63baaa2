package archive

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Table is a mirrored table as the archive records it.
//
// Its live table has the columns of Shape, and a unique index on the key. Its cold table is
// partitioned by _stow_archived_at, is indexed on the key and on the age column, and has before them:
//
//	_stow_id          bigint       unique in the table, growing
//	_stow_state       text         archived or deleted
//	_stow_archived_at timestamptz
//	_stow_lsn         bigint       the source commit that took the row; a family shares it
//	_stow_hidden      boolean      true once the row is live again; readers must skip it
type Table struct {
	ID     int32
	Source string
	Name   model.TableName
	// PolicyName is how its policy spells it, which differs from Name after a rename.
	PolicyName string
	// RenamedFrom lists the names that it had before.
	RenamedFrom []string
	ViewName    model.TableName
	Shape       model.Shape
	State       model.TableState
	Reason      string
	// CopiedTo is the last key of an unfinished first copy: empty before its first chunk, nil once it is over.
	CopiedTo []string
	// Rewound is set from when the source went back in time until the table is reconciled.
	Rewound bool
	// AgeColumn is the column, if any, on which the cold table is indexed by age.
	AgeColumn string
	// ColdSpan is the span of a new cold partition: day or month.
	ColdSpan string
	// Links are the foreign keys of the family that this table's policy heads.
	Links []model.Link
}

// Live names the mirror of what the source holds now, ready for SQL.
func (t Table) Live() string { return fmt.Sprintf("pgstow_data.live_%d", t.ID) }

// Cold names the rows that have left the source, ready for SQL.
func (t Table) Cold() string { return fmt.Sprintf("pgstow_data.cold_%d", t.ID) }

// View names the view over both, ready for SQL.
func (t Table) View() string { return pg.Table(t.ViewName) }

// Tables lists a source's tables, or those of every source when source is empty.
func Tables(ctx context.Context, db pg.Querier, source string) ([]Table, error) {
	return readTables(ctx, db, "$1 IN ('', source)", source)
}

// ReadTable reads one table's record.
func ReadTable(ctx context.Context, db pg.Querier, id int32) (Table, error) {
	tables, err := readTables(ctx, db, "id = $1", id)
	if err != nil {
		return Table{}, err
	} else if len(tables) == 0 {
		return Table{}, fmt.Errorf("the archive has lost its record of table %d", id)
	}
	return tables[0], nil
}

func readTables[T string | int32](ctx context.Context, db pg.Querier, where string, arg T) ([]Table, error) {
	rows, _ := db.Query(ctx, `
		SELECT id, source, schema_name, table_name, policy_name, view_schema, view_table,
		       shape, state, reason, copied_to, rewound, age_column, cold_span, links, renamed_from
		FROM pgstow.mirrors WHERE `+where+` ORDER BY id`, arg)
	tables, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (t Table, err error) {
		err = row.Scan(&t.ID, &t.Source, &t.Name.Schema, &t.Name.Name, &t.PolicyName, &t.ViewName.Schema, &t.ViewName.Name,
			&t.Shape, &t.State, &t.Reason, &t.CopiedTo, &t.Rewound, &t.AgeColumn, &t.ColdSpan, &t.Links, &t.RenamedFrom)
		return t, err
	})
	if err != nil {
		return nil, fmt.Errorf("list the archive's tables: %w", err)
	}
	return tables, nil
}

// Save writes the table's record, all but its Links.
func (tx *Tx) Save(ctx context.Context, t Table) error {
	_, err := tx.Exec(ctx, `
		UPDATE pgstow.mirrors
		SET schema_name = $2, table_name = $3, policy_name = $4, view_schema = $5, view_table = $6, shape = $7, state = $8,
		    reason = $9, copied_to = $10, rewound = $11, age_column = $12, cold_span = $13, renamed_from = coalesce($14::text[], '{}')
		WHERE id = $1`, t.ID, t.Name.Schema, t.Name.Name, t.PolicyName, t.ViewName.Schema, t.ViewName.Name, t.Shape, t.State,
		t.Reason, t.CopiedTo, t.Rewound, t.AgeColumn, t.ColdSpan, t.RenamedFrom)
	return err
}

// SaveLinks records the family that a table's policy heads.
func (w *Writer) SaveLinks(ctx context.Context, id int32, links []model.Link) error {
	return w.Exec(ctx, `UPDATE pgstow.mirrors SET links = coalesce($2::jsonb, '[]') WHERE id = $1 AND links <> coalesce($2::jsonb, '[]')`, id, links)
}

// KnownNames maps the names by which policies found tables to the OIDs that those had.
func KnownNames(tables []Table) map[string]uint32 {
	known := map[string]uint32{}
	for _, t := range tables {
		if t.State != model.Dropped && t.State != model.Detached {
			known[t.PolicyName] = t.Shape.OID
		}
	}
	return known
}
