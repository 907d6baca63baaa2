package archive

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
)

// migration brings a table's storage to a new shape. No value that it holds is changed or lost.
type migration struct {
	*Tx
	before, t Table
	// added are the new columns; copied lists those that start with the values of the column they replace.
	added  []model.Column
	copied []int
	// rewritten is set when the rows' digests have changed.
	rewritten bool
}

// Migrate reshapes a table, and returns its new record, which the caller saves. lsn dates any row that
// has to leave the live table.
func (tx *Tx) Migrate(ctx context.Context, t Table, now model.Shape, lsn uint64) (Table, error) {
	m := &migration{Tx: tx, before: t, t: t}
	m.t.Shape = now
	m.t.Shape.Columns = slices.Clone(t.Shape.Columns)
	steps := []func(context.Context) error{
		func(ctx context.Context) error { return m.matchColumns(ctx, now) },
		m.renameColumns,
		m.addColumns,
		func(ctx context.Context) error { return m.rekey(ctx, lsn) },
	}
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return t, fmt.Errorf("follow a schema change of %s: %w", t.Name, err)
		}
	}
	return m.t, nil
}

// matchColumns decides what becomes of each column, and changes types where the values allow.
func (m *migration) matchColumns(ctx context.Context, now model.Shape) error {
	columns := m.t.Shape.Columns
	if now.OID != m.before.Shape.OID {
		for i := range columns {
			columns[i].Num = 0 // The number belonged to another table.
		}
	}
	for i := range columns {
		columns[i].Retired = true
	}
	for _, c := range now.Columns {
		old, found := schemadiff.Predecessor(m.before.Shape, now, c)
		if found && old.OID != c.OID {
			var err error
			if found, err = m.retype(ctx, old, &c); err != nil {
				return err
			}
		}
		if !found {
			c.ID, c.Unfilled = len(columns)+len(m.added)+1, true
			m.added = append(m.added, c)
			continue
		}
		c.ID, c.Former, c.Replaces, c.Unfilled = old.ID, old.Former, old.Replaces, old.Unfilled
		c.AddedAfter, c.RewrittenAfter = old.AddedAfter, old.RewrittenAfter
		if err := m.relabel(ctx, old, &c); err != nil {
			return err
		}
		if c.Name != old.Name {
			c.Former = append(slices.Clone(c.Former), old.Name)
		}
		columns[old.ID-1] = c
	}
	m.rewritten = m.rewritten || len(m.added) > 0 || len(m.t.Shape.Active()) != len(m.before.Shape.Active())
	return nil
}

func converted(from model.Column, to string) string {
	return "(" + rowset.Printed(pg.Ident(from.Name)) + ")::" + to
}

// retype changes a column's type in place, if every value prints the same in the new type and the
// views over it can be made again. Otherwise next becomes a new column that replaces it.
func (m *migration) retype(ctx context.Context, old model.Column, next *model.Column) (inPlace bool, err error) {
	m.rewritten = true
	fits, err := m.attempt(ctx, func() error {
		var differs bool
		err := m.QueryRow(ctx, fmt.Sprintf(`
			SELECT EXISTS (SELECT FROM (SELECT %[1]s FROM %[2]s UNION ALL SELECT %[1]s FROM %[3]s) AS v WHERE concat(%[1]s) <> concat(%[4]s))
			    OR $2 AND EXISTS (SELECT FROM pgstow.tier_files WHERE table_id = $1)`,
			pg.Ident(old.Name), m.t.Live(), m.t.Cold(), converted(old, next.Type)), m.t.ID, !schemadiff.Widens(old.OID, next.OID)).Scan(&differs)
		if err == nil && differs {
			return errDeclined
		}
		return err
	})
	if fits {
		alter := fmt.Sprintf(" ALTER %s TYPE %s USING %s", pg.Ident(old.Name), next.Type, converted(old, next.Type))
		inPlace, err = m.attempt(ctx, func() error {
			return m.withoutView(ctx, m.before, "ALTER TABLE "+m.t.Live()+alter, "ALTER TABLE "+m.t.Cold()+alter)
		})
	}
	if !inPlace {
		next.Replaces, next.Former = old.ID, old.Former
		if fits {
			m.copied = append(m.copied, old.ID)
		}
	}
	return inPlace, err
}

// renameColumns follows renames, and moves a retired column aside when its name is needed.
func (m *migration) renameColumns(ctx context.Context) error {
	columns := m.t.Shape.Columns
	taken := func(name string, by []model.Column) bool {
		return slices.ContainsFunc(by, func(c model.Column) bool { return c.Name == name })
	}
	current := append(m.t.Shape.Active(), m.added...)
	var away, back []string
	for i, c := range columns {
		for n := 1; c.Retired && taken(columns[i].Name, current); n++ {
			if name := shorten(c.Name, fmt.Sprintf("__old%d", n)); !taken(name, columns) {
				columns[i].Name = name
			}
		}
		if from, to := m.before.Shape.Columns[i].Name, columns[i].Name; from != to {
			// Two columns may trade names, so each passes through one of its own.
			for _, relation := range []string{m.t.Live(), m.t.Cold(), m.t.View()} {
				away = append(away, fmt.Sprintf("ALTER TABLE %s RENAME %s TO _stow_%d", relation, pg.Ident(from), c.ID))
				back = append(back, fmt.Sprintf("ALTER TABLE %s RENAME _stow_%d TO %s", relation, c.ID, pg.Ident(to)))
			}
			if m.before.AgeColumn == from {
				m.t.AgeColumn = to
			}
		}
	}
	return m.run(ctx, append(away, back...)...)
}

func (m *migration) addColumns(ctx context.Context) error {
	if len(m.added) == 0 {
		return nil
	}
	var statements []string
	lastID, err := m.lastColdID(ctx, m.t)
	if err != nil {
		return err
	}
	for i, c := range m.added {
		m.added[i].AddedAfter = lastID
		for _, table := range []string{m.t.Live(), m.t.Cold()} {
			statements = append(statements, fmt.Sprintf("ALTER TABLE %s ADD %s", table, definition(c)))
			if slices.Contains(m.copied, c.Replaces) {
				statements = append(statements, fmt.Sprintf("UPDATE %s SET %s = %s", table, pg.Ident(c.Name), converted(m.t.Shape.Columns[c.Replaces-1], c.Type)))
			}
		}
	}
	m.t.Shape.Columns = append(m.t.Shape.Columns, m.added...)
	return m.run(ctx, append(statements, m.t.viewSQL())...)
}

// rekey rebuilds what depends on the key. A row that the new key cannot tell from another is history.
func (m *migration) rekey(ctx context.Context, lsn uint64) error {
	ids := func(s model.Shape) []string {
		return pg.Each(s.KeyColumns(), func(c model.Column) string { return fmt.Sprint(c.ID) })
	}
	t, changed := m.t, !slices.Equal(ids(m.before.Shape), ids(m.t.Shape))
	var statements []string
	if changed {
		statements = append(statements, "DROP INDEX IF EXISTS "+t.Live()+"_key", "DROP INDEX "+t.Cold()+"_key", t.coldIndexSQL(),
			"ALTER TABLE "+t.Live()+" DROP IF EXISTS _stow_digest")
	}
	if t.Shape.Keyless() && (changed || m.rewritten) {
		statements = append(statements, "ALTER TABLE "+t.Live()+" ADD IF NOT EXISTS _stow_digest bytea",
			"UPDATE "+t.Live()+" SET _stow_digest = "+rowset.Archive.Digest("", t.Shape.Active()))
	}
	if err := m.run(ctx, statements...); err != nil || !changed {
		return err
	}
	if key := pg.Names("", t.Shape.KeyColumns()); key != "" {
		twins := fmt.Sprintf(`l.ctid = ANY(ARRAY(
			SELECT at FROM (SELECT ctid AS at, row_number() OVER (PARTITION BY %[1]s) AS n FROM %[2]s WHERE num_nulls(%[1]s) = 0) AS r WHERE n > 1))`, key, t.Live())
		if _, err := m.retire(ctx, t, twins, fate{deleted, lsn}); err != nil {
			return err
		}
	}
	return m.IndexLive(ctx, t)
}
