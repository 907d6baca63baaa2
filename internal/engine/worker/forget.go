package worker

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/engine/custody"
	"github.com/pgstow/pgstow/internal/pg/lineage"
)

// toForget is the condition for a table's deleted rows that the mirror noted, where it could not forget them at once.
func toForget(t archive.Table) string {
	return fmt.Sprintf("_stow_state = 'deleted' AND _stow_lsn IN (SELECT lsn FROM pgstow.forgetting WHERE table_id = %d)", t.ID)
}

// forget deletes the noted rows that no hold covers. It looks at a table again only when its rows or holds have changed.
func (w *historyWatch) forget(ctx context.Context, m custody.Map) error {
	rows, _ := w.pool.Query(ctx, `
		SELECT table_id, concat(count(*), ' ', max(lsn), ' ', (SELECT sum(entered) FROM pgstow.partitions p WHERE p.table_id = f.table_id))
		FROM pgstow.forgetting f WHERE table_id IN (SELECT id FROM pgstow.mirrors WHERE source = $1) GROUP BY 1`, w.name())
	noted, err := pgx.CollectRows(rows, pgx.RowToStructByPos[struct {
		Table int32
		State string
	}])
	if err != nil {
		return fmt.Errorf("look for deletes to forget: %w", err)
	}
	if len(noted) == 0 || !w.history.TryLock() {
		return nil
	}
	defer w.history.Unlock()
	for _, n := range noted {
		t := m.Table(n.Table)
		forgets, delayed := m.Forgets(t)
		state := fmt.Sprint(n.State, forgets, delayed, m.WholeHold(t), m.Spec.Holds)
		if state == w.forgotten[t.ID] {
			continue
		}
		if err := w.forgetTable(ctx, m.Tables, t); err != nil {
			return w.alertIfBroken(err)
		}
		w.forgotten[t.ID] = state
	}
	return nil
}

func (s *session) forgetTable(ctx context.Context, tables []archive.Table, t archive.Table) error {
	spec, err := s.confirmSpec(ctx)
	if err != nil {
		return err
	}
	if err := s.accepted(ctx); err != nil {
		return err
	}
	m := custody.New(spec, tables)
	switch forgets, delayed := m.Forgets(t); {
	case !forgets:
		return s.writer.Exec(ctx, `DELETE FROM pgstow.forgetting WHERE table_id = $1`, t.ID)
	case delayed || m.WholeHold(t) != "":
		return nil
	}
	sel, err := openSelection(ctx, s.pool, m, archive.Family{Tables: []archive.Table{t}}, nil, nil)
	if err != nil {
		return err
	}
	defer sel.close()
	chosen, err := sel.space.NewSet(ctx)
	if err != nil {
		return err
	}
	if err := chosen.Add(ctx, t.ID, lineage.History, toForget(t)); err != nil {
		return err
	}
	staying, err := sel.heldAmong(ctx, chosen, sel.holds...)
	if err != nil {
		return err
	}
	if _, err := chosen.Subtract(ctx, staying); err != nil {
		return err
	}
	d := deleter{session: s, selection: sel, done: func(archive.Table, int64) {}}
	d.permit = func(ctx context.Context) error {
		spec, err := s.confirmSpec(ctx)
		if err != nil {
			return err
		}
		if forgets, delayed := custody.New(spec, tables).Forgets(t); !forgets || delayed {
			return heldError("the policy no longer forgets")
		}
		return sel.stillPermitted(spec)
	}
	if err := d.deleteSet(ctx, chosen); err != nil {
		return err
	}
	// A commit is noted before its rows arrive, so a recent note stays though it has no rows.
	return d.cold().Writer.Exec(ctx, `
		DELETE FROM pgstow.forgetting f WHERE table_id = $1 AND noted_at < now() - interval '1 hour'
		AND NOT EXISTS (SELECT FROM `+staying.Of(t.ID)+` WHERE _stow_lsn = f.lsn)`, t.ID)
}
