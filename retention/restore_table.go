package retention

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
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
}

func (t *tableReturn) received() string { return fmt.Sprintf("pg_temp._stow_received_%d", t.ID) }
func (t *tableReturn) ready() string    { return fmt.Sprintf("pg_temp._stow_ready_%d", t.ID) }

func (t *tableReturn) receive(ctx context.Context, tx *archive.Tx) error {
	columns := pg.Join(t.Shape.Columns, func(c model.Column) string { return pg.Ident(c.Name) + " " + c.Type })
	if _, err := t.tx.Exec(ctx, fmt.Sprintf("CREATE TEMP TABLE %s (%s) ON COMMIT DROP", t.received(), columns)); err != nil {
		return err
	}
	query := "SELECT " + pg.Names("", t.Shape.Columns) + " FROM " + t.Chosen()
	return replication.Pipe(ctx, tx.Conn().PgConn(), query, func(rows io.Reader) error {
		tag, err := t.tx.Conn().PgConn().CopyFrom(ctx, rows, "COPY "+t.received()+" FROM STDIN (FORMAT binary)")
		t.rows = tag.RowsAffected()
		return err
	})
}

// findTarget reads the table that takes the rows. With --into it makes that table if need be, with
// every column that the archive has, and the types that are still sure to exist.
func (t *tableReturn) findTarget(ctx context.Context, root bool) error {
	oid := t.Shape.OID
	if !t.inPlace() {
		name, err := model.ParseTableName(t.Request.Into)
		if err != nil {
			return fmt.Errorf("--into: %w", err)
		} else if !root {
			name = t.Beside(name)
		}
		_, err = t.tx.Exec(ctx, fmt.Sprintf("CREATE TABLE IF NOT EXISTS %s (%s)", pg.Table(name), pg.Join(t.Shape.Columns, func(c model.Column) string {
			if c.Retired || t.State != model.Mirroring {
				return pg.Ident(c.Name) + " " + c.Type
			}
			return pg.Ident(c.Name) + " " + c.SourceBase
		})))
		if err == nil {
			err = t.tx.QueryRow(ctx, `SELECT $1::text::regclass::oid`, pg.Table(name)).Scan(&oid)
		}
		if err != nil {
			return err
		} else if oid == t.Shape.OID {
			return fmt.Errorf("--into names %s itself: leave it out, or name another table", t.Name)
		}
	}
	tables, err := catalog.Describe(ctx, t.tx, t.Restore.Source.Name, []uint32{oid})
	if t.target = tables[oid]; err == nil && t.target == nil {
		return ErrChanged
	}
	return err
}

// archived finds the archive's column for one of the target's.
func (t *tableReturn) archived(name string) (model.Column, bool) {
	i := slices.IndexFunc(t.Shape.Columns, func(c model.Column) bool { return c.Name == name })
	if i < 0 {
		return model.Column{}, false
	}
	return t.Shape.Columns[i], true
}

// requiredDefaults reads what the target gives each NOT NULL column that an insert leaves out.
func (t *tableReturn) requiredDefaults(ctx context.Context) (map[string]string, error) {
	defaults := map[string]string{}
	if t.DryRun {
		return defaults, nil // A default may use up a sequence.
	}
	var name, expression string
	rows, _ := t.tx.Query(ctx, `
		SELECT attname, coalesce(pg_get_expr(adbin, adrelid), format('nextval(%L)', pg_get_serial_sequence(attrelid::regclass::text, attname)))
		FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
		WHERE attrelid = $1 AND attnum > 0 AND attnotnull AND attgenerated = '' AND (atthasdef OR attidentity <> '')`, t.target.OID)
	_, err := pgx.ForEachRow(rows, []any{&name, &expression}, func() error {
		defaults[name] = expression
		return nil
	})
	return defaults, err
}

// value is an archived value in a target column's base type. A row from before a change of type has it in the retired column.
func (t *tableReturn) value(from, to model.Column) string {
	value := pg.Ident(from.Name)
	if from.OID != to.SourceOID {
		value = "(" + rowset.Printed(value) + ")::" + to.SourceBase
	}
	if from.Replaces != 0 {
		old := t.Shape.Columns[from.Replaces-1]
		if _, kept := t.target.Shape.Column(old.Name); !kept {
			return "coalesce(" + value + ", " + t.value(old, to) + ")"
		}
	}
	return value
}

// convert fills ready. It refuses a value that the target's type would round or cut.
func (t *tableReturn) convert(ctx context.Context) error {
	defaults, err := t.requiredDefaults(ctx)
	if err != nil {
		return err
	}
	for _, c := range t.Shape.Active() {
		if _, found := t.target.Shape.Column(c.Name); !found {
			return fmt.Errorf("%s has no column %s: give --into a new table's name", t.target.Name, model.Spell(c.Name))
		}
	}
	var values, altered []string
	for _, c := range t.target.Shape.Columns {
		from, found := t.archived(c.Name)
		if !found {
			continue
		}
		value := t.value(from, c)
		if fallback, required := defaults[c.Name]; required {
			value = fmt.Sprintf("coalesce(%s, (%s)::%s)", value, fallback, c.SourceBase) // The row is older than the column.
		}
		if c.SourceType != c.SourceBase && !c.Generated {
			altered = append(altered, fmt.Sprintf("WHEN %s THEN %s", alters(t.value(from, c), c), pg.Literal(c.Name)))
		}
		t.columns, values = append(t.columns, c), append(values, fmt.Sprintf("(%s)::%s AS %s", value, c.SourceType, pg.Ident(c.Name)))
	}
	var column string
	if len(altered) > 0 {
		err = t.tx.QueryRow(ctx, fmt.Sprintf("SELECT coalesce(min(CASE %s END), '') FROM %s", strings.Join(altered, " "), t.received())).Scan(&column)
	}
	if err == nil && column == "" {
		_, err = t.tx.Exec(ctx, fmt.Sprintf("CREATE TEMP TABLE %s ON COMMIT DROP AS SELECT %s FROM %s", t.ready(), strings.Join(values, ", "), t.received()))
	}
	if pg.Rejected(err) {
		return fmt.Errorf("an archived value does not fit %s as it is now (%w): use --into", t.target.Name, err)
	} else if column != "" {
		return fmt.Errorf("column %s of %s would round or cut an archived value: use --into", model.Spell(column), t.target.Name)
	}
	return err
}

// alters is the condition that a column's modifier changes a value. Padding with zeros or spaces does not.
func alters(value string, c model.Column) string {
	cast := "(" + value + ")::" + c.SourceType
	if c.OID == pgtype.NumericOID || c.OID == pgtype.BPCharOID {
		return fmt.Sprintf("CASE WHEN num_nulls(%s) = 0 THEN %s <> %[1]s END", value, cast)
	}
	return fmt.Sprintf("CASE WHEN num_nulls(%s) = 0 THEN concat(%s) <> concat(%[1]s) END", value, cast)
}

// record tells the archive which rows come back, and to leave them on the source for a while.
func (t *tableReturn) record(ctx context.Context, tx *archive.Tx) error {
	if err := tx.RecordRestore(ctx, t.Table, t.xid); err != nil {
		return err
	}
	identity := rowset.Texts("", t.Shape.KeyColumns())
	if t.Shape.Keyless() {
		identity = rowset.Source.Digest("", t.Shape.Active())
	}
	if _, err := t.tx.Exec(ctx, fmt.Sprintf("DECLARE ids_%d CURSOR FOR SELECT %s FROM %s", t.ID, identity, t.ready())); err != nil {
		return err
	}
	for {
		var ids []rowset.ID
		err := rowset.Scan(ctx, t.tx.Conn().PgConn(), fmt.Sprintf("FETCH 20000 FROM ids_%d", t.ID), nil, func(values [][]byte) {
			ids = append(ids, rowset.NewID(values))
		})
		if err == nil && len(ids) > 0 {
			err = tx.Keep(ctx, t.Table, ids, t.Request.Keep.Or("30d"), t.xid)
		}
		if err != nil || len(ids) == 0 {
			return err
		}
	}
}

// keyed reports whether the rows can be found in the target by its key.
func (t *tableReturn) keyed() bool {
	return !t.target.Shape.Keyless() && !slices.ContainsFunc(t.target.Shape.Key, func(name string) bool {
		_, found := t.archived(name)
		return !found
	})
}

func (t *tableReturn) sameKey() string {
	return rowset.Source.SameKey("t.", "r.", t.target.Shape.KeyColumns())
}

func (t *tableReturn) checkKeysFree(ctx context.Context) error {
	if !t.keyed() {
		return nil
	}
	var taken int64
	err := t.tx.QueryRow(ctx, fmt.Sprintf("SELECT count(*) FROM %s AS r JOIN %s AS t ON %s", t.ready(), t.target.From(), t.sameKey())).Scan(&taken)
	if err == nil && taken > 0 {
		return fmt.Errorf("%s already has the keys of %d of these rows: narrow --where, or restore them --into another table", t.target.Name, taken)
	}
	return err
}

func (t *tableReturn) written() []model.Column {
	return slices.DeleteFunc(slices.Clone(t.columns), func(c model.Column) bool { return c.Generated })
}

func (t *tableReturn) insertSQL() string {
	return fmt.Sprintf("INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE SELECT %[2]s FROM %s", pg.Table(t.target.Name), pg.Names("", t.written()), t.ready())
}

// compare reads back what the source stored, which a trigger may have altered or diverted.
func (t *tableReturn) compare(ctx context.Context) error {
	if t.rows == 0 {
		return nil
	}
	meant, stored := rowset.Source.Digest("r.", t.written()), rowset.Source.Digest("t.", t.written())
	missing := fmt.Sprintf("SELECT %s FROM %s AS r EXCEPT ALL SELECT %s FROM %s AS t WHERE t.xmin = xid(pg_current_xact_id())", meant, t.ready(), stored, t.target.From())
	if t.keyed() {
		missing = fmt.Sprintf("SELECT FROM %s AS r WHERE NOT EXISTS (SELECT FROM %s AS t WHERE %s AND %s = %s)", t.ready(), t.target.From(), t.sameKey(), meant, stored)
	}
	var altered int64
	err := t.tx.QueryRow(ctx, "SELECT count(*) FROM ("+missing+") AS missing").Scan(&altered)
	if err == nil && altered > 0 {
		return fmt.Errorf("a trigger or rule on %s altered %d of the rows: disable it for the restore, or use --into", t.target.Name, altered)
	}
	return err
}
