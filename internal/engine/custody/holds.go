package custody

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/lineage"
)

// RowHold is a hold, and a table that it is on.
type RowHold struct {
	model.Hold
	On archive.Table
}

// RowHolds lists the holds that may cover rows of some tables: those on them, and those on their parents.
func (m Map) RowHolds(tables ...archive.Table) (holds []RowHold) {
	if len(m.Spec.Holds) == 0 {
		return nil
	}
	var above []archive.Table
	for _, t := range tables {
		above = append(above, m.Above(t.ID)...)
	}
	for _, h := range m.Spec.Holds {
		for _, t := range m.Tables {
			if WasNamed(t, h.Table) && Has(above, t.ID) {
				holds = append(holds, RowHold{h, t})
			}
		}
	}
	return holds
}

// Problem says why the hold's condition no longer means what it did, or is empty.
func (h RowHold) Problem(ctx context.Context, db pg.Querier) (string, error) {
	for _, name := range slices.Sorted(maps.Keys(h.Columns)) {
		same := func(c model.Column) bool { return c.Name == name && c.ID == h.Columns[name] }
		// The archive's IDs are those of the table on which the hold was placed, which has had its name since.
		if !slices.ContainsFunc(h.On.Shape.Columns, same) {
			return fmt.Sprintf("column %s of %s was renamed or replaced", model.Spell(name), h.On.Name), nil
		}
	}
	err := lineage.CompileCondition(ctx, db, h.On.Name, h.On.Shape, h.Where)
	if reason := lineage.Refusal(err); reason != "" {
		return reason, nil
	}
	if err != nil {
		return "", fmt.Errorf("check the hold %s: %w", h.Name, err)
	}
	return "", nil
}

// Broken is the message for a hold with a Problem. It quotes nothing of the condition.
func (h RowHold) Broken() string {
	return fmt.Sprintf("the legal hold %s can no longer be evaluated, so it holds all of %s and its children: see `pgstow hold list`, "+
		"place a new hold with a condition that fits the table, then lift this one", h.Name, h.On.Name)
}
