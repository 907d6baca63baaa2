package retention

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
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// fill is what the target gives a column of a row that is older than the column. Both are SQL, and may be empty.
type fill struct {
	// existing is the value that the table's rows got when the column was added.
	existing string
	// required is the default of a NOT NULL column.
	required string
}

func (t *tableReturn) readFills(ctx context.Context) (map[string]fill, error) {
	fills := map[string]fill{}
	var (
		name string
		f    fill
	)
	rows, _ := t.tx.Query(ctx, `
		SELECT a.attname,
		       coalesce((SELECT format('(%L::text[])[1]', m.attmissingval::text) FROM pg_attribute m
		                 WHERE (m.attrelid = $1 OR m.attrelid IN (SELECT relid FROM pg_partition_tree($1))) AND m.attname = a.attname AND m.atthasmissing
		                 LIMIT 1), ''),
		       CASE WHEN NOT a.attnotnull THEN '' WHEN a.attidentity <> '' THEN format('nextval(%L)', pg_get_serial_sequence(a.attrelid::regclass::text, a.attname))
		            ELSE coalesce(pg_get_expr(adbin, adrelid), '') END
		FROM pg_attribute a LEFT JOIN pg_attrdef ON adrelid = a.attrelid AND adnum = a.attnum
		WHERE a.attrelid = $1 AND a.attnum > 0 AND a.attgenerated = ''`, t.target.OID)
	_, err := pgx.ForEachRow(rows, []any{&name, &f.existing, &f.required}, func() error {
		fills[name] = f
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the defaults of %s: %w", t.target.Name, err)
	}
	return fills, nil
}

// conversion is how one of the target's columns gets its values from received.
type conversion struct {
	column model.Column
	// value is in the column's base type. inexact lists conditions for a row whose value would not be exact.
	value   string
	inexact []string
}

// convert fills ready. It refuses, naming the column, a value that would not come back as the source would have it now.
func (t *tableReturn) convert(ctx context.Context, tx *archive.Tx) error {
	fills, err := t.readFills(ctx)
	if err != nil {
		return err
	}
	for _, c := range t.Shape.Active() {
		if _, found := t.target.Shape.Column(c.Name); !found {
			return fmt.Errorf("%s has no column %s: give --into a new table's name", t.target.Name, model.Spell(c.Name))
		}
	}
	var values []string
	for _, c := range t.target.Shape.Columns {
		from, found := t.archived(c.Name)
		if !found {
			continue
		}
		if err := t.checkNotRewritten(ctx, from); err != nil {
			return err
		}
		conv := &conversion{column: c}
		conv.value = conv.cast(from)
		if err := t.carryOver(ctx, tx, conv, from, fills[c.Name]); err != nil {
			return err
		}
		if err := t.checkExact(ctx, conv, from); err != nil {
			return err
		}
		if err := t.fillOlder(ctx, conv, from, fills[c.Name]); err != nil {
			return err
		}
		t.columns, values = append(t.columns, c), append(values, fmt.Sprintf("(%s)::%s AS %s", conv.value, c.SourceType, pg.Ident(c.Name)))
	}
	_, err = t.tx.Exec(ctx, fmt.Sprintf("CREATE TEMP TABLE %s ON COMMIT DROP AS SELECT %s FROM %s", t.ready(), strings.Join(values, ", "), t.received()))
	if pg.Rejected(err) {
		return fmt.Errorf("an archived value does not fit %s as it is now (%w): use --into", t.target.Name, err)
	}
	return err
}

// checkNotRewritten refuses rows that left before a migration changed the values of a column, or of one that it replaces.
func (t *tableReturn) checkNotRewritten(ctx context.Context, c model.Column) error {
	after := c.RewrittenAfter
	for old := c; old.Replaces != 0; {
		old = t.Shape.Columns[old.Replaces-1]
		after = max(after, old.RewrittenAfter)
	}
	if after == 0 || !t.inPlace() {
		return nil
	}
	if older, err := t.anyReceived(ctx, fmt.Sprintf("_stow_id <= %d", after)); !older {
		return err
	}
	return fmt.Errorf("a migration has changed the values in column %s of %s since these rows left, and pgstow cannot tell what it would have made of theirs: use --into",
		model.Spell(c.Name), t.target.Name)
}

// cast is an archived column in the target column's base type. It notes when that could change what a value means.
func (conv *conversion) cast(from model.Column) string {
	name, to := pg.Ident(from.Name), conv.column
	if from.OID == to.SourceOID {
		return name
	}
	value := "(" + rowset.Printed(name) + ")::" + to.SourceBase
	temporal := []uint32{pgtype.TimestamptzOID, pgtype.TimestampOID, pgtype.DateOID, pgtype.TimeOID, pgtype.TimetzOID}
	switch {
	case from.OID == to.OID || from.OID == pgtype.DateOID && to.OID == pgtype.TimestampOID:
	case slices.Contains(temporal, to.OID):
		// The migration may have read the value in any time zone, or cut it.
		conv.inexact = append(conv.inexact, fmt.Sprintf("concat(%s) <> concat(%s)", name, value))
	case to.OID == pgtype.Float4OID || to.OID == pgtype.Float8OID:
		conv.inexact = append(conv.inexact, fmt.Sprintf("%s::text::numeric <> %s::text::numeric", name, value))
	}
	return value
}

// checkExact tries a conversion on every row, unless it is a plain copy.
func (t *tableReturn) checkExact(ctx context.Context, conv *conversion, from model.Column) error {
	c := conv.column
	if conv.value == pg.Ident(from.Name) && c.SourceType == c.SourceBase {
		return nil
	}
	// Padding with zeros or spaces changes nothing.
	value, modified := "("+conv.value+")", "("+conv.value+")::"+c.SourceType
	cut := fmt.Sprintf("concat(%s) <> concat(%s)", value, modified)
	if c.OID == pgtype.NumericOID || c.OID == pgtype.BPCharOID {
		cut = value + " <> " + modified
	}
	var rounded, changed bool
	err := t.tx.QueryRow(ctx, fmt.Sprintf("SELECT coalesce(bool_or(%s), false), coalesce(bool_or(%s), false) FROM %s WHERE num_nulls(%s) = 0",
		cut, strings.Join(append(conv.inexact, "false"), " OR "), t.received(), value)).Scan(&rounded, &changed)
	switch name := model.Spell(c.Name); {
	case pg.Rejected(err):
		return fmt.Errorf("an archived value does not fit column %s of %s as it is now (%w): use --into", name, t.target.Name, err)
	case changed:
		return fmt.Errorf("column %s of %s has become %s since these rows left, and pgstow cannot tell how the migration converted its values: use --into",
			name, t.target.Name, c.SourceType)
	case rounded && !c.Generated:
		return fmt.Errorf("column %s of %s would round or cut an archived value: use --into", name, t.target.Name)
	}
	return err
}

// olderThan is the condition for rows of received that left before a column was added. It is false if that is not known.
func olderThan(c model.Column) string { return fmt.Sprintf("_stow_id <= %d", c.AddedAfter) }

// fillOlder gives the rows that are older than a column what the table's other rows got, or else its default.
func (t *tableReturn) fillOlder(ctx context.Context, conv *conversion, from model.Column, f fill) error {
	base := conv.column.SourceBase
	if f.existing != "" && from.AddedAfter > 0 && from.Replaces == 0 {
		conv.value = fmt.Sprintf("coalesce(%s, CASE WHEN %s THEN (%s)::%s END)", conv.value, olderThan(from), f.existing, base)
	}
	if f.required == "" {
		return nil
	}
	if t.DryRun && strings.Contains(f.required, "nextval(") {
		needed, err := t.anyReceived(ctx, "num_nulls("+conv.value+") = 1")
		t.unfinished = t.unfinished || needed
		return err
	}
	conv.value = fmt.Sprintf("coalesce(%s, (%s)::%s)", conv.value, f.required, base)
	return nil
}

func (t *tableReturn) anyReceived(ctx context.Context, where string) (found bool, err error) {
	err = t.tx.QueryRow(ctx, "SELECT EXISTS (SELECT FROM "+t.received()+" WHERE "+where+")").Scan(&found)
	return found, err
}
