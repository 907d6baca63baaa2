package archive

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
)

// relabel follows a change in how the values of an identifying column print, such as a renamed enum label.
// Without it a reconcile would take each such row for one that was deleted and another that was added.
//
// Plain labels are replaced in the live table. Where that cannot be done, as inside an array or a composite,
// the column is marked Unfilled, so that the reconcile matches rows by their other columns.
func (m *migration) relabel(ctx context.Context, old model.Column, next *model.Column) error {
	if !m.before.Shape.Keyless() && !slices.Contains(m.before.Shape.Key, old.Name) || !schemadiff.PrintsDifferently(old, *next) {
		return nil
	}
	from, to, plain := schemadiff.RenamedLabels(old, *next)
	if !plain {
		next.Unfilled = true
		return nil
	}
	m.rewritten = true
	var others bool
	done, err := m.attempt(ctx, func() error {
		return m.QueryRow(ctx, fmt.Sprintf(`
			WITH renamed AS (UPDATE %[1]s SET %[2]s = ($2::text[])[array_position($1::text[], %[2]s)] WHERE %[2]s = ANY($1))
			SELECT EXISTS (SELECT FROM %[1]s WHERE %[2]s <> ALL($1) AND %[2]s <> ALL($3::text[]))`,
			m.t.Live(), pg.Ident(old.Name)), from, to, schemadiff.Labels(*next)).Scan(&others)
	})
	next.Unfilled = next.Unfilled || !done || others
	return err
}
