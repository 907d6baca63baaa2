package archive

import (
	"context"
	"fmt"
	"regexp"
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
)

var setAside = regexp.MustCompile(`__old\d+$`)

// AddRetired gives a table columns that its source no longer has, for history that comes from an earlier archive.
// Each needs Name, OID and SourceType; one whose name is taken is set aside as after a change of type.
// It saves the table's new record, and returns it.
func (w *Writer) AddRetired(ctx context.Context, t Table, columns []model.Column) (after Table, err error) {
	err = w.Do(ctx, func(tx *Tx) (err error) {
		after, err = tx.addRetired(ctx, t, columns)
		return err
	})
	return after, err
}

func (tx *Tx) addRetired(ctx context.Context, t Table, columns []model.Column) (Table, error) {
	t.Shape.Columns = slices.Clone(t.Shape.Columns)
	for _, c := range columns {
		err := tx.QueryRow(ctx, `SELECT format_type(oid, -1) FROM pg_type WHERE oid = $1`, c.OID).Scan(&c.Type)
		if err != nil {
			return t, fmt.Errorf("find the type of column %s of %s: %w", c.Name, t.Name, err)
		}
		name := c.Name
		for n := 1; slices.ContainsFunc(t.Shape.Columns, func(other model.Column) bool { return other.Name == c.Name }); n++ {
			c.Name, c.Former = shorten(name, fmt.Sprintf("__old%d", n)), []string{name}
		}
		c.ID, c.Retired, c.SourceBase = len(t.Shape.Columns)+1, true, c.Type
		// Row rules on the present column then also judge the values in this one.
		if successor, ok := t.Shape.Column(setAside.ReplaceAllString(name, "")); ok {
			c.Replaces, t.Shape.Columns[successor.ID-1].Replaces = successor.Replaces, c.ID
		}
		t.Shape.Columns = append(t.Shape.Columns, c)
		if err := tx.run(ctx, "ALTER TABLE "+t.Live()+" ADD "+definition(c), "ALTER TABLE "+t.Cold()+" ADD "+definition(c), t.viewSQL()); err != nil {
			return t, fmt.Errorf("add column %s to %s: %w", c.Name, t.Name, err)
		}
	}
	return t, tx.Save(ctx, t)
}
