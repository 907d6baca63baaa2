package archive

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// shorten fits a name and a suffix into an identifier, with a hash in place of what is cut.
func shorten(name, suffix string) string {
	if len(name)+len(suffix) <= model.MaxNameBytes {
		return name + suffix
	}
	sum := sha256.Sum256([]byte(name))
	suffix = fmt.Sprintf("_%x%s", sum[:4], suffix)
	return strings.ToValidUTF8(name[:model.MaxNameBytes-len(suffix)], "") + suffix
}

// ViewName names the view over a source's table.
func ViewName(source string, table model.TableName) model.TableName {
	if table.Schema != "public" {
		source += "__" + table.Schema
	}
	return model.TableName{Schema: shorten(source, ""), Name: shorten(table.Name, "")}
}

func definition(c model.Column) string { return pg.Ident(c.Name) + " " + c.Type }

// Create makes the storage of a table that is about to be copied. The live table's index comes after the copy.
func (tx *Tx) Create(ctx context.Context, name model.TableName, policyName string, shape model.Shape) (Table, error) {
	t := Table{Source: tx.Source, Name: name, PolicyName: policyName, ViewName: ViewName(tx.Source, name), Shape: shape,
		State: model.Copying, CopiedTo: []string{}, ColdSpan: "month"}
	t.Shape.Columns = slices.Clone(shape.Columns)
	for i := range t.Shape.Columns {
		t.Shape.Columns[i].ID = i + 1
	}
	err := tx.QueryRow(ctx, `
		INSERT INTO pgstow.mirrors (source, schema_name, table_name, policy_name, view_schema, view_table, shape, state)
		VALUES ($1, $2, $3, '', '', '', '{}', '') RETURNING id`, t.Source, name.Schema, name.Name).Scan(&t.ID)
	if err != nil {
		return t, t.failed("record the new table", err)
	}
	if err := tx.createSchema(ctx, t.ViewName.Schema); err != nil {
		return t, t.failed("create the archive's schema for", err)
	}
	columns, digest := pg.Join(t.Shape.Columns, definition), ""
	if shape.Keyless() {
		digest = ", _stow_digest bytea"
	}
	err = tx.run(ctx,
		fmt.Sprintf("CREATE TABLE %s (%s%s)", t.Live(), columns, digest),
		fmt.Sprintf(`CREATE TABLE %s (
			_stow_id bigserial, _stow_archived_at timestamptz NOT NULL DEFAULT now(), _stow_lsn bigint NOT NULL,
			_stow_state text NOT NULL, _stow_hidden boolean NOT NULL DEFAULT false, %s
		) PARTITION BY RANGE (_stow_archived_at)`, t.Cold(), columns),
		fmt.Sprintf("CREATE TRIGGER guard BEFORE UPDATE OR DELETE OR TRUNCATE ON %s EXECUTE FUNCTION pgstow.guard()", t.Cold()),
		t.coldIndexSQL(), t.viewSQL())
	if err != nil {
		return t, fmt.Errorf("create the archive's tables for %s: %w", name, err)
	}
	return t, tx.Save(ctx, t)
}

func (tx *Tx) createSchema(ctx context.Context, schema string) error {
	var exists bool
	if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(1885827958, hashtext($1))`, schema); err != nil {
		return err
	}
	if err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1)`, schema).Scan(&exists); err != nil || exists {
		return err
	}
	return tx.run(ctx, "CREATE SCHEMA "+pg.Ident(schema), "REVOKE ALL ON SCHEMA "+pg.Ident(schema)+" FROM PUBLIC")
}

func (t Table) coldIndexSQL() string {
	columns := "_stow_id"
	if !t.Shape.Keyless() {
		columns = pg.Names("", t.Shape.KeyColumns())
	}
	return fmt.Sprintf("CREATE INDEX cold_%d_key ON %s (%s)", t.ID, t.Cold(), columns)
}

// IndexLive builds the live table's index, unless it is there.
func (tx *Tx) IndexLive(ctx context.Context, t Table) error {
	index := fmt.Sprintf("CREATE UNIQUE INDEX IF NOT EXISTS live_%d_key ON %s (%s)", t.ID, t.Live(), pg.Names("", t.Shape.KeyColumns()))
	if t.Shape.Keyless() {
		index = fmt.Sprintf("CREATE INDEX IF NOT EXISTS live_%d_key ON %s (_stow_digest)", t.ID, t.Live())
	}
	return t.failed("index the mirror of", tx.run(ctx, "SET LOCAL maintenance_work_mem = '256MB'", index))
}

// Indexed reports whether the live table has its index, which ends the bulk of a first copy.
func Indexed(ctx context.Context, db pg.Querier, t Table) (indexed bool, err error) {
	err = db.QueryRow(ctx, `SELECT to_regclass($1) IS NOT NULL`, t.Live()+"_key").Scan(&indexed)
	return indexed, err
}

// IndexAge indexes the cold table on an age column, or on none, in place of the one before.
func (tx *Tx) IndexAge(ctx context.Context, t *Table, column string) error {
	if t.AgeColumn == column {
		return nil
	}
	statements := []string{fmt.Sprintf("DROP INDEX IF EXISTS %s_age", t.Cold())}
	if t.AgeColumn = column; column != "" {
		statements = append(statements, fmt.Sprintf("CREATE INDEX cold_%d_age ON %s (%s)", t.ID, t.Cold(), pg.Ident(column)))
	}
	return t.failed("index the history of", tx.run(ctx, statements...))
}

// Rename follows a table that the source has renamed or moved. Grants and views over it come along.
func (tx *Tx) Rename(ctx context.Context, t *Table, name model.TableName) error {
	from, to := t.ViewName, ViewName(t.Source, name)
	if old := t.Name.String(); name != t.Name && !slices.Contains(t.RenamedFrom, old) {
		t.RenamedFrom = append(slices.Clip(t.RenamedFrom), old)
	}
	t.Name, t.ViewName = name, to
	if from == to {
		return nil
	}
	if err := tx.createSchema(ctx, to.Schema); err != nil {
		return err
	}
	passing := fmt.Sprintf("_stow_moving_%d", t.ID)
	return t.failed("rename the view of", tx.run(ctx,
		fmt.Sprintf("ALTER VIEW %s RENAME TO %s", pg.Table(from), passing),
		fmt.Sprintf("ALTER VIEW %s SET SCHEMA %s", pg.Ident(from.Schema, passing), pg.Ident(to.Schema)),
		fmt.Sprintf("ALTER VIEW %s RENAME TO %s", pg.Ident(to.Schema, passing), pg.Ident(to.Name))))
}

// Load appends rows in binary COPY format to the live table, and counts them.
func (tx *Tx) Load(ctx context.Context, t Table, rows io.Reader) (int64, error) {
	count, err := tx.copyIn(ctx, t.Live(), t.Shape.Active(), rows)
	return count, t.failed("copy rows of", err)
}

// LoadKeyless is Load for a table without a key. Each row ends with its digest.
func (tx *Tx) LoadKeyless(ctx context.Context, t Table, rows io.Reader) (int64, error) {
	count, err := tx.copyIn(ctx, t.Live(), append(t.Shape.Active(), model.Column{Name: "_stow_digest"}), rows)
	return count, t.failed("copy rows of", err)
}

func (tx *Tx) copyIn(ctx context.Context, table string, columns []model.Column, rows io.Reader) (int64, error) {
	tag, err := tx.Conn().PgConn().CopyFrom(ctx, rows, fmt.Sprintf("COPY %s (%s) FROM STDIN (FORMAT binary)", table, pg.Names("", columns)))
	return tag.RowsAffected(), err
}
