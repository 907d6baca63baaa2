package retention

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// A migration may move a column's values to another: by a change of type, or by adding a column, filling it and
// dropping the first. Rows that had left by then have the value only in the old column. The live rows that went
// through the migration have both, and show whether it was a plain copy.

// evidence sums up some live rows that have a value in an old column.
type evidence struct {
	// filled of the rows have a value in the new column, and for agreeing of them it is the old one.
	rows, filled, agreeing int
	// varied tells whether the new values differ among themselves.
	varied bool
}

func (t *tableReturn) readEvidence(ctx context.Context, tx *archive.Tx, old, now model.Column) (e evidence, err error) {
	sample := fmt.Sprintf("(SELECT %s AS was, %s AS now FROM %s WHERE num_nulls(%[1]s) = 0 LIMIT 1000) AS sample", pg.Ident(old.Name), pg.Ident(now.Name), t.Live())
	same := fmt.Sprintf("concat((%s)::%s) = concat(now)", rowset.Printed("was"), now.Type)
	if now.Type == "numeric" {
		same = fmt.Sprintf("(%s)::numeric = now", rowset.Printed("was"))
	}
	read := func(same string) error {
		return pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error {
			return tx.QueryRow(ctx, fmt.Sprintf("SELECT count(*), count(now), count(*) FILTER (WHERE %s), count(DISTINCT concat(now)) > 1 FROM %s", same, sample)).
				Scan(&e.rows, &e.filled, &e.agreeing, &e.varied)
		})
	}
	if err = read(same); pg.Rejected(err) {
		err = read("false") // The old values cannot even be cast.
	}
	return e, err
}

var movedAside = regexp.MustCompile(`__old\d+$`)

// hadName reports whether an old column once had the name that another has now.
func hadName(old, now model.Column) bool {
	return slices.Contains(old.Former, now.Name) || old.Retired && movedAside.ReplaceAllString(old.Name, "") == now.Name
}

// carryOver lets a column take the values of those that it succeeded, or refuses if it cannot tell what they became.
func (t *tableReturn) carryOver(ctx context.Context, tx *archive.Tx, conv *conversion, now model.Column, f fill) error {
	if now.Retired || now.Generated {
		return nil
	}
	lacking := "num_nulls(" + pg.Ident(now.Name) + ") = 1"
	replaced := map[int]bool{}
	for next := now; next.Replaces != 0; next = t.Shape.Columns[next.Replaces-1] {
		replaced[next.Replaces] = true
	}
	for _, old := range slices.Backward(t.Shape.Columns[:now.ID-1]) {
		_, kept := t.target.Shape.Column(old.Name)
		guessed := !replaced[old.ID] && !hadName(old, now)
		// A default that calls a function gave each row a value of its own, and does so for these too.
		if old.Retired && kept || guessed && (!old.Retired || now.AddedAfter <= 0 || strings.Contains(f.required, "(")) {
			continue
		}
		concerned := lacking + " AND num_nulls(" + pg.Ident(old.Name) + ") = 0"
		if now.AddedAfter != 0 && (guessed || replaced[old.ID]) {
			concerned += " AND " + olderThan(now)
		}
		carried, err := t.succeeds(ctx, tx, succession{old, now, replaced[old.ID], guessed, f}, concerned)
		if err != nil {
			return err
		}
		if carried {
			before := len(conv.inexact)
			conv.value = fmt.Sprintf("CASE WHEN %s THEN %s ELSE %s END", concerned, conv.cast(old), conv.value)
			for i := before; i < len(conv.inexact); i++ {
				conv.inexact[i] = fmt.Sprintf("CASE WHEN %s THEN %s END", concerned, conv.inexact[i])
			}
			lacking += " AND num_nulls(" + pg.Ident(old.Name) + ") = 1"
		}
	}
	return nil
}

// succession is a column that may have taken an old one's values.
type succession struct {
	old, now model.Column
	// retyped is set if they are one column on the source, and guessed if not even their names connect them.
	retyped, guessed bool
	fill             fill
}

// succeeds reports whether the concerned rows should take the old column's value.
func (t *tableReturn) succeeds(ctx context.Context, tx *archive.Tx, s succession, concerned string) (bool, error) {
	if found, err := t.anyReceived(ctx, concerned); !found {
		return false, err
	}
	e, err := t.readEvidence(ctx, tx, s.old, s.now)
	if err != nil {
		return false, fmt.Errorf("compare two columns of %s: %w", t.Name, err)
	}
	copied, backfilled := e.rows > 0 && e.agreeing == e.rows, e.rows > 0 && e.filled == e.rows
	switch {
	case s.retyped:
		// The application may have changed some rows since, but hardly most.
		if 2*e.agreeing >= e.rows {
			return true, nil
		}
	case s.guessed || !s.old.Retired:
		if !backfilled || !e.varied && s.fill != (fill{}) {
			return false, nil
		}
		if copied && e.varied {
			return true, nil
		}
	case copied:
		return true, nil
	case e.rows > 0 && e.filled == 0:
		return false, nil
	}
	return false, fmt.Errorf("column %s of %s was filled by a migration after these rows left, and pgstow cannot tell how from their %s: "+
		"restore them --into another table, which keeps both columns", model.Spell(s.now.Name), t.target.Name, model.Spell(s.old.Name))
}
