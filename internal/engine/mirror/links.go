package mirror

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/custody"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/lineage"
	"github.com/pgstow/pgstow/retention"
)

// recordLinks keeps each family's links in the archive up to date, and returns the archive's records with them.
// It does so for a policy that is paused or held too, whose hold must outlast a dropped key.
func (m *Mirror) recordLinks(ctx context.Context, families []*catalog.Family, wanted map[*table]*want) ([]archive.Table, error) {
	records, err := archive.Tables(ctx, m.Archive.Pool, m.Archive.Source)
	if err != nil {
		return nil, err
	}
	known, current := custody.Map{Tables: records}, map[uint32]archive.Table{}
	for t, w := range wanted {
		if t != nil && sameColumns(known.Table(t.record().ID).Shape, w.table.Shape) {
			current[w.table.OID] = known.Table(t.record().ID)
		}
	}
	changed := false
	for _, f := range families {
		plan := retention.Plan{Source: m.Source, Archive: m.Archive, Family: f, Tables: current}
		if f.Problem != nil || slices.ContainsFunc(f.Members, func(t *catalog.Table) bool { return current[t.OID].ID == 0 }) || recorded(plan) {
			continue
		}
		if err := plan.RecordLinks(ctx); err != nil {
			return nil, err
		}
		changed = true
	}
	if !changed {
		return records, nil
	}
	return archive.Tables(ctx, m.Archive.Pool, m.Archive.Source)
}

// sameColumns reports whether each of a table's columns has its name in the archive already.
func sameColumns(known, now model.Shape) bool {
	return known.OID == now.OID && !slices.ContainsFunc(now.Columns, func(c model.Column) bool {
		old, found := known.Column(c.Name)
		return !found || old.Num != c.Num
	})
}

func recorded(plan retention.Plan) bool {
	followed := slices.DeleteFunc(slices.Clone(plan.Root().Links), func(l model.Link) bool { return l.Ended != "" })
	return slices.EqualFunc(followed, plan.Links(), func(was, now model.Link) bool {
		return lineage.SameColumns(was, now) && was.Where == now.Where && was.Equality != nil
	})
}

// forgetNow decides about the deletes of a table whose policies forget. While a hold may cover them, or
// purge_delay has not passed, they reach the cold table all the same, and are noted for the worker to judge there.
func (m *Mirror) forgetNow(ctx context.Context, w *want, spec model.Spec, changes []change.Change) bool {
	governed := custody.New(spec, w.records)
	t := governed.Table(w.id)
	if _, delayed := governed.Forgets(t); !delayed && governed.WholeHold(t) == "" && len(governed.RowHolds(t)) == 0 {
		return true
	}
	var commits []uint64
	for _, c := range changes {
		if c.Op == change.Delete && !c.Ours {
			commits = append(commits, c.LSN)
		}
	}
	err := m.Archive.Exec(ctx, `INSERT INTO pgstow.forgetting (table_id, lsn) SELECT $1, unnest($2::bigint[]) ON CONFLICT DO NOTHING`, w.id, slices.Compact(commits))
	if err != nil {
		m.Log.Warn("keeping deleted rows", "error", fmt.Errorf("note the deletes of %s to forget: %w", t.Name, err))
	}
	return false
}
