package lineage

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

func commas(items []string) string { return strings.Join(items, ", ") }

// RestoreConditions lists the SQL by which ChooseRestore judges rows.
func RestoreConditions(request model.Restore) []string {
	conditions := []string{Inline(model.Condition{SQL: request.Where, Args: request.Args})}
	for _, limit := range request.Limits {
		conditions = append(conditions, Inline(limit))
	}
	return conditions
}

// ChooseRestore gathers the rows that a request brings back: of each key of the root the latest version that matches,
// the rows that belong to those along the links down, and the rows that all of them need along the links up.
// Without WithParents it fails if they need any. Rows that the application deleted match only a condition that names _stow_state.
func (s *Space) ChooseRestore(ctx context.Context, root int32, down, up []model.Link, request model.Restore) (*Set, error) {
	set, err := s.NewSet(ctx)
	if err != nil {
		return nil, err
	}
	wanted := RestoreConditions(request)[0]
	where := "NOT _stow_hidden AND " + pg.Enclose(wanted)
	if !strings.Contains(strings.ToLower(request.Where), "_stow_state") {
		where += " AND _stow_state = 'archived'"
	}
	if err := s.Fetch(ctx, root, wanted); err != nil {
		return nil, fmt.Errorf("the restore's where: %w", err)
	}
	if err := set.AddFetched(ctx, root, History, where); err != nil {
		return nil, fmt.Errorf("the restore's where: %w", err)
	}
	if _, err := set.narrow(ctx, s.tables[root], request); err != nil {
		return nil, err
	}
	narrowed := map[int32]int64{root: set.sizes[root]}
	if err := set.addRestored(ctx, down); err != nil {
		return nil, err
	}
	if err := set.narrowAll(ctx, request, narrowed); err != nil {
		return nil, err
	}
	children := set.round
	if err := set.addParents(ctx, up); err != nil {
		return nil, err
	}
	for _, t := range s.order {
		switch {
		case set.sizes[t.ID] == narrowed[t.ID]:
		case len(request.ParentsOnlyFrom) > 0 && !slices.Contains(request.ParentsOnlyFrom, t.Name.String()):
			return nil, fmt.Errorf("the restore needs rows of %s, which you do not manage", t.Name)
		case !request.WithParents:
			return nil, set.lacking(ctx, t, children, request)
		}
	}
	return set, set.narrowAll(ctx, request, narrowed)
}

// lacking names an archived row that the restore needs: one that the set got after a round.
func (s *Set) lacking(ctx context.Context, t *table, after int, request model.Restore) error {
	example := ""
	if key := t.Shape.KeyColumns(); len(key) > 0 && request.Limits[t.Name.String()].SQL == "" {
		err := s.db.QueryRow(ctx, fmt.Sprintf("SELECT concat_ws(', ', %s) FROM %s WHERE _stow_round > %d LIMIT 1", pg.Names("", key), s.names[t.ID], after)).Scan(&example)
		if err != nil {
			return t.failed("name a row of", err)
		}
		example = fmt.Sprintf(", (%s)=(%s)", commas(t.Shape.Key), example)
	}
	return fmt.Errorf("the rows reference an archived row of %s%s: add --with-parents to bring it along, or use --into", t.Name, example)
}

// narrowAll narrows each table that has grown past the size in narrowed, which it updates.
func (s *Set) narrowAll(ctx context.Context, request model.Restore, narrowed map[int32]int64) error {
	for _, t := range s.order {
		if s.sizes[t.ID] == narrowed[t.ID] {
			continue
		}
		outside, err := s.narrow(ctx, t, request)
		if err != nil {
			return err
		}
		if outside > 0 {
			return fmt.Errorf("the restore would bring back rows of %s that you may not read", t.Name)
		}
		narrowed[t.ID] = s.sizes[t.ID]
	}
	return nil
}

// narrow drops the rows outside the caller's limit, which it counts, and all but the latest of each key.
func (s *Set) narrow(ctx context.Context, t *table, request model.Restore) (outside int64, err error) {
	if limit := request.Limits[t.Name.String()]; limit.SQL != "" {
		if err := s.Analyze(ctx, t.ID); err != nil {
			return 0, err
		}
		outside, err = s.Drop(ctx, t.ID, fmt.Sprintf("NOT EXISTS (SELECT FROM %s AS %s WHERE %[2]s._stow_id = %[3]s._stow_id AND %[4]s)",
			t.rows(History), t.alias(), s.names[t.ID], pg.Enclose(Inline(limit))))
		if err != nil {
			return 0, err
		}
	}
	if t.Shape.Keyless() || s.sizes[t.ID] < 2 {
		return outside, nil
	}
	key := pg.Join(t.Shape.KeyColumns(), func(c model.Column) string {
		if equalityOf(c).IgnoreCase {
			return "lower(" + pg.Ident(c.Name) + ")"
		}
		return pg.Ident(c.Name)
	})
	_, err = s.Drop(ctx, t.ID, fmt.Sprintf(`_stow_id IN (
		SELECT _stow_id FROM (SELECT _stow_id, row_number() OVER (PARTITION BY %s ORDER BY _stow_id DESC) AS _stow_rank FROM %s WHERE num_nulls(%[1]s) = 0) AS versions
		WHERE _stow_rank > 1)`, key, s.names[t.ID]))
	return outside, err
}
