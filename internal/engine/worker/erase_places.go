package worker

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/lineage"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// placeOf is SQL for the place of a row of a set.
var placeOf = fmt.Sprintf("CASE WHEN _stow_tiered THEN '%s' WHEN _stow_hidden THEN '%s' WHEN _stow_state = 'live' THEN '%s' ELSE '%s' END",
	model.PlaceTiered, model.PlaceHidden, model.PlaceMirror, model.PlaceCold)

// countSet counts a set's rows by place, for a dry run.
func (r *eraser) countSet(ctx context.Context, chosen *lineage.Set) error {
	for _, t := range r.family.Tables {
		for _, place := range []model.Place{model.PlaceCold, model.PlaceHidden, model.PlaceTiered, model.PlaceMirror} {
			rows, err := chosen.Count(ctx, t.ID, placeOf+" = "+pg.Literal(string(place)))
			if err != nil {
				return err
			}
			r.took(t, place, rows)
		}
	}
	return nil
}

// addChosenBefore adds the rows that an earlier pass chose and that are still there, which is also how they are confirmed gone.
func (r *eraser) addChosenBefore(ctx context.Context, chosen *lineage.Set) error {
	for _, t := range r.family.Tables {
		var first, last int64
		ids := fmt.Sprintf("pgstow.erasing WHERE execution_id = %d AND table_id = %d AND row_id > 0", r.id, t.ID)
		if err := r.pool.QueryRow(ctx, "SELECT coalesce(min(row_id), 0), coalesce(max(row_id), 0) FROM "+ids).Scan(&first, &last); err != nil {
			return fmt.Errorf("read what was chosen of %s: %w", t.Name, err)
		}
		if last == 0 {
			continue
		}
		if err := chosen.Add(ctx, t.ID, lineage.History, fmt.Sprintf("_stow_id BETWEEN %d AND %d AND _stow_id IN (SELECT row_id FROM %s)", first, last, ids)); err != nil {
			return err
		}
	}
	return nil
}

// countChosen counts by place what all passes chose, those before a crash too.
func (r *eraser) countChosen(ctx context.Context) error {
	for _, t := range r.family.Tables {
		rows, _ := r.pool.Query(ctx, `SELECT place, count(*) FROM pgstow.erasing WHERE execution_id = $1 AND table_id = $2 GROUP BY 1 ORDER BY 1`, r.id, t.ID)
		var (
			place model.Place
			count int64
		)
		if _, err := pgx.ForEachRow(rows, []any{&place, &count}, func() error { r.took(t, place, count); return nil }); err != nil {
			return fmt.Errorf("count what was erased of %s: %w", t.Name, err)
		}
	}
	return nil
}

// eraseSet records the chosen rows, and deletes them with what else the archive keeps under their keys.
func (r *eraser) eraseSet(ctx context.Context, d deleter, chosen *lineage.Set) error {
	err := d.cold().Writer.Do(ctx, func(tx *archive.Tx) error {
		if err := archive.GuardPurge(ctx, tx, r.name(), d.permit); err != nil {
			return err
		}
		for _, t := range r.family.Tables {
			if err := r.eraseByKey(ctx, tx, t, chosen); err != nil {
				return fmt.Errorf("erase from %s: %w", t.Name, err)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	before, err := r.listFiles(ctx)
	if err != nil {
		return err
	}
	if err := d.deleteSet(ctx, chosen); err != nil {
		return err
	}
	after, err := r.listFiles(ctx)
	for path, table := range before {
		if _, kept := after[path]; !kept {
			r.took(d.Table(table), model.PlaceFiles, 1)
		}
	}
	return err
}

// listFiles gives the table of each of the family's files, by its path.
func (r *eraser) listFiles(ctx context.Context) (map[string]int32, error) {
	var (
		ids   []int32
		path  string
		table int32
	)
	for _, t := range r.family.Tables {
		ids = append(ids, t.ID)
	}
	files := map[string]int32{}
	rows, _ := r.pool.Query(ctx, `SELECT path, table_id FROM pgstow.tier_files WHERE table_id = ANY($1)`, ids)
	_, err := pgx.ForEachRow(rows, []any{&path, &table}, func() error { files[path] = table; return nil })
	return files, err
}

func (r *eraser) eraseByKey(ctx context.Context, tx *archive.Tx, t archive.Table, chosen *lineage.Set) error {
	if chosen.Size(t.ID) == 0 {
		return nil
	}
	set := chosen.Of(t.ID)
	_, err := tx.Exec(ctx, fmt.Sprintf(`
		INSERT INTO pgstow.erasing SELECT %d, %d, _stow_id, %s FROM %s ON CONFLICT DO NOTHING;
		DELETE FROM %s WHERE ctid = ANY(ARRAY(SELECT %s FROM %[4]s WHERE _stow_state = 'live'))`, r.id, t.ID, placeOf, set, t.Live(), lineage.LivePlace))
	if err != nil || t.Shape.Keyless() {
		return err
	}
	// A key that is live again stays in the archive anyway, and what is kept under it is the live row's.
	key := t.Shape.KeyColumns()
	gone := fmt.Sprintf("FROM %s AS s WHERE NOT EXISTS (SELECT FROM %s AS l WHERE %s)", set, t.Live(), rowset.Archive.SameKey("s.", "l.", key))
	tag, err := tx.Exec(ctx, fmt.Sprintf(`DELETE FROM pgstow.kept WHERE table_id = %d AND identity IN (SELECT %s %s)`, t.ID, rowset.IDBytes(key), gone))
	if err != nil {
		return err
	}
	r.took(t, model.PlaceKept, tag.RowsAffected())
	tag, err = tx.Exec(ctx, fmt.Sprintf(`
		DELETE FROM pgstow.unlinked WHERE table_id IN (SELECT id FROM pgstow.mirrors WHERE source = $1)
		AND ((link ->> 'oid')::oid = $2 OR link -> 'table' = $3) AND child_key IN (SELECT ARRAY[%s] %s)`, rowset.Texts("", key), gone), r.name(), t.Shape.OID, t.Name)
	r.took(t, model.PlaceUnlinked, tag.RowsAffected())
	return err
}

// eraseElsewhere clears the places that hold copies of values but no rows. It comes last, so that none is filled again.
func (r *eraser) eraseElsewhere(ctx context.Context) error {
	var exports pg.Querier = r.pool
	if spec := r.spec.Load(); spec.MainArchive != "" && spec.MainArchive != spec.Source.Archive {
		conn, err := pg.Connect(ctx, spec.MainArchive, nil)
		if err != nil {
			return fmt.Errorf("reach the archive that keeps the exports: %w", err)
		}
		defer pg.Close(conn)
		exports = conn
	}
	for _, t := range r.family.Tables {
		if err := r.eraseExports(ctx, exports, t); err != nil {
			return fmt.Errorf("delete the exports of %s: %w", t.Name, err)
		}
		if r.dryRun {
			continue
		}
		pointers, err := r.dropUnlinked(ctx, t)
		if err != nil {
			return err
		}
		r.took(t, model.PlaceUnlinked, pointers)
		if err := r.blankRestores(ctx, t); err != nil {
			return fmt.Errorf("blank the restores of %s: %w", t.Name, err)
		}
		if err := dropStaged(ctx, r.pool, t); err != nil {
			return err
		}
	}
	return nil
}

func everyName(t archive.Table) []string {
	return slices.Concat([]string{t.Name.String(), t.PolicyName}, t.RenamedFrom)
}

// eraseExports deletes every export of a table. One may hold rows that have left the archive since, and may lack
// the columns that the condition reads, so none can be proved clean.
func (r *eraser) eraseExports(ctx context.Context, db pg.Querier, t archive.Table) error {
	names := pg.Each(everyName(t), func(name string) string { return access.TableOf(t.Source, name).String() })
	sql := `WITH gone AS (DELETE FROM pgstow.exports WHERE table_name = ANY($1) RETURNING 1) SELECT count(*) FROM gone`
	if r.dryRun {
		sql = `SELECT count(*) FROM pgstow.exports WHERE table_name = ANY($1)`
	}
	var count int64
	if err := db.QueryRow(ctx, sql, names).Scan(&count); err != nil && pg.Code(err) != pg.UndefinedTable {
		return err
	}
	r.took(t, model.PlaceExports, count)
	return nil
}

// blankRestores takes the condition and the error from a table's finished restores, since they name keys and values.
func (r *eraser) blankRestores(ctx context.Context, t archive.Table) error {
	tag, err := r.pool.Exec(ctx, `
		UPDATE pgstow.executions SET request = jsonb_set(request #- '{restore,args}', '{restore,where}', '""'),
		       error = CASE WHEN error <> '' THEN 'an erasure has blanked the reason' ELSE '' END
		WHERE source = $1 AND table_name = ANY($2) AND kind = 'restore' AND status NOT IN ('queued', 'running') AND request #>> '{restore,where}' <> ''`,
		t.Source, everyName(t))
	r.took(t, model.PlaceRestores, tag.RowsAffected())
	return err
}
