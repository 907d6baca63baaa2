package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/custody"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/lineage"
)

// openArchiveView is openView for work that must go on while the source is down. It must be closed.
func openArchiveView(ctx context.Context, spec model.Spec) (*view, error) {
	v := &view{spec: spec}
	if err := v.openArchive(ctx); err != nil {
		return v, fmt.Errorf("reach the archive: %w", err)
	}
	return v, nil
}

// checkCondition finds a table, and has the archive check a condition on it. A refusal is a *model.KeyError.
func (v *view) checkCondition(ctx context.Context, table, where string) (archive.Table, error) {
	t, found := findTable(v.tables, model.Policy{Table: table}.Name())
	if !found {
		return t, &model.KeyError{Key: "table", Err: fmt.Errorf("the archive has no table %s yet: give it a policy, paused if need be, and let pgstow mirror it", table)}
	}
	err := lineage.CompileCondition(ctx, v.pool, t.Name, t.Shape, where)
	if reason := lineage.Refusal(err); reason != "" {
		return t, &model.KeyError{Key: "where", Err: errors.New(reason)}
	}
	return t, err
}

// CheckCondition has the archive check a condition on a table's history. A refusal is a *model.KeyError.
func CheckCondition(ctx context.Context, spec model.Spec, table string, where model.Condition) error {
	v, err := openArchiveView(ctx, spec)
	defer v.close()
	if err != nil {
		return err
	}
	_, err = v.checkCondition(ctx, table, lineage.Inline(where))
	return err
}

// PrepareHold checks a hold against its table, and notes the columns that it names. A refusal is a *model.KeyError.
func PrepareHold(ctx context.Context, spec model.Spec, h model.Hold) (model.Hold, error) {
	if err := h.Validate(); err != nil {
		return h, err
	}
	v, err := openArchiveView(ctx, spec)
	defer v.close()
	if err != nil {
		return h, err
	}
	t, err := v.checkCondition(ctx, h.Table, h.Where)
	if err != nil {
		return h, err
	}
	h.Source, h.Table, h.Columns = spec.Source.Name, t.Name.String(), map[string]int{}
	for _, c := range lineage.Named(h.Where, t.Shape) {
		h.Columns[c.Name] = c.ID
	}
	return h, nil
}

// AwaitPurges returns once no transaction that began without knowing of a newly stored hold can still delete history.
func AwaitPurges(ctx context.Context, spec model.Spec) error {
	conn, err := pg.Connect(ctx, spec.Source.Archive, nil)
	if err != nil {
		return fmt.Errorf("reach the archive: %w", err)
	}
	defer pg.Close(conn)
	return archive.AwaitPurges(ctx, conn, spec.Source.Name)
}

// PreviewHold counts the rows that a prepared hold covers now, in its table and in each of its children.
func PreviewHold(ctx context.Context, spec model.Spec, h model.Hold) ([]model.HeldRows, error) {
	h.EndsAt = nil
	spec.Holds = []model.Hold{h}
	v, err := openArchiveView(ctx, spec)
	defer v.close()
	if err != nil {
		return nil, err
	}
	t, err := v.checkCondition(ctx, h.Table, h.Where)
	if err != nil {
		return nil, err
	}
	m := custody.New(spec, v.tables)
	sel, err := openSelection(ctx, v.pool, m, m.Below(t.ID), nil, nil)
	if err != nil {
		return nil, err
	}
	defer sel.close()
	held, err := sel.held(ctx, custody.RowHold{Hold: h, On: t})
	if _, broken := errors.AsType[brokenHoldError](err); broken {
		return nil, &model.KeyError{Key: "where", Err: errors.New("it fails for some of the table's rows")}
	}
	if err != nil {
		return nil, err
	}
	var counts []model.HeldRows
	for _, t := range sel.family.Tables {
		count := model.HeldRows{Table: t.Name.String()}
		if count.Live, err = held.Count(ctx, t.ID, "_stow_state = 'live'"); err != nil {
			return nil, err
		}
		if count.Archived, err = held.Count(ctx, t.ID, "_stow_state <> 'live' AND NOT _stow_hidden"); err != nil {
			return nil, err
		}
		counts = append(counts, count)
	}
	return counts, nil
}

// Holds says of each of a source's holds whether it can still be evaluated.
func Holds(ctx context.Context, spec model.Spec) ([]model.HoldStatus, error) {
	v, err := openArchiveView(ctx, spec)
	defer v.close()
	if err != nil {
		return nil, err
	}
	return v.holds(ctx)
}

func (v *view) holds(ctx context.Context) (all []model.HoldStatus, err error) {
	m := custody.New(v.spec, v.tables)
	placed := m.RowHolds(m.Tables...)
	for _, h := range m.Spec.Holds {
		status := model.HoldStatus{Name: h.Name, Table: h.Table, EndsAt: h.EndsAt}
		if i := slices.IndexFunc(placed, func(p custody.RowHold) bool { return p.Name == h.Name }); i < 0 {
			status.Problem = "the archive has no table " + h.Table
		} else if status.Problem, err = placed[i].Problem(ctx, v.pool); err != nil {
			return nil, err
		}
		all = append(all, status)
	}
	return all, nil
}

// readGovernance adds the holds, the pending purges and the undone erasures to a status.
func (r *statusReport) readGovernance(ctx context.Context) (err error) {
	m := custody.New(r.spec, r.tables)
	for _, t := range r.tables {
		r.byID[t.ID].Hold = r.byID[t.ID].Hold || slices.ContainsFunc(m.Above(t.ID), func(above archive.Table) bool { return m.OwnHold(above) != "" })
	}
	if r.Holds, err = r.holds(ctx); err != nil {
		return err
	}
	r.PendingPurges = r.pendingPurges(ctx, 2*time.Second)
	if r.UndoneErasures, err = undoneErasures(ctx, r.pool, r.Source); pg.Code(err) == pg.UndefinedTable {
		return nil // No worker of this release has served the archive yet.
	}
	return err
}
