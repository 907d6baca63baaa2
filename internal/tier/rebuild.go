package tier

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// Rebuild takes into the manifest the files that the store has of a table and the archive does not know, because
// it is new or was restored from a backup. Column IDs differ from one archive to the next, so each file is written
// again, and verified as in any tiering. Rows that the archive already has are left out. It can be run again after a crash.
type Rebuild struct {
	Keeper
	// AddRetired gives the table columns that its files have and its source no longer does.
	AddRetired func(context.Context, archive.Table, []model.Column) (archive.Table, error)
	// ForgetMissing takes out of the manifest the files that the store lacks. Otherwise those stop the work.
	ForgetMissing bool
	DryRun        bool
}

// Rebuilt is the outcome for one table.
type Rebuilt struct {
	Table string `json:"table"`
	// Files were found outside the manifest, with Rows in them. Added of those were not in the archive; a dry run does not tell.
	Files int   `json:"files"`
	Rows  int64 `json:"rows"`
	Added int64 `json:"added_rows"`
	// Missing are the manifest's files that the store lacks. Unreadable names the files that were left alone, and why.
	Missing    []string `json:"missing,omitempty"`
	Unreadable []string `json:"unreadable,omitempty"`
}

// Run also writes the table's Iceberg metadata afresh.
func (r Rebuild) Run(ctx context.Context) (Rebuilt, error) {
	result := Rebuilt{Table: r.Table.Name.String()}
	found, err := r.survey(ctx)
	if err != nil {
		return result, err
	}
	result.Files, result.Missing, result.Unreadable = len(found.strays), found.missing, found.unreadable
	for _, f := range found.strays {
		result.Rows += f.Rows
	}
	if r.DryRun {
		return result, nil
	}
	if len(found.missing) > 0 && !r.ForgetMissing {
		return result, fmt.Errorf("the store lacks %d files of the manifest of %s, such as %s: put them back, or pass --forget-missing "+
			"if they were replaced or purged since the archive's backup", len(found.missing), r.Table.Name, found.missing[0])
	}
	if r.Table, err = r.withColumnsOf(ctx, found.strays); err != nil {
		return result, fmt.Errorf("add to %s the columns that only its files have: %w", result.Table, err)
	}
	err = r.withCleanUp(ctx, func() (err error) {
		result.Added, err = r.rebuild(ctx, found)
		return err
	})
	return result, err
}

func (r Rebuild) rebuild(ctx context.Context, found *survey) (added int64, err error) {
	state, err := r.state(ctx)
	if err != nil {
		return 0, err
	}
	if state.Files > 0 || state.Iceberg.Exists() {
		if err := r.commit(ctx, change{remove: found.missing, afresh: true}); err != nil {
			return 0, err
		}
	}
	if err := r.makeRoom(ctx, found); err != nil {
		return 0, fmt.Errorf("renumber the newer rows of %s: %w", r.Table.Name, err)
	}
	for _, f := range found.strays {
		rows, err := r.adopt(ctx, found, f)
		if err != nil {
			return added, err
		}
		added += rows
		if err := r.cleanUp(ctx); err != nil { // Or the store would need room for the whole table twice.
			return added, err
		}
	}
	if len(found.unreadable) > 0 {
		return added, nil // The copies have the checksums by which to find those files again.
	}
	return added, r.Write(ctx, func(tx pgx.Tx) error { return r.discard(ctx, tx, found.obsolete...) })
}

// discard marks objects that the archive never recorded to be deleted.
func (k Keeper) discard(ctx context.Context, tx pgx.Tx, keys ...string) error {
	_, err := tx.Exec(ctx, `INSERT INTO pgstow.tier_leftovers (path, table_id, doomed) SELECT unnest($1::text[]), $2, true ON CONFLICT DO NOTHING`, keys, k.Table.ID)
	return err
}

// counterpart finds the table's column for one of a stray file: that of its name, or else one that has had the name
// or was set aside from it. The values must suit its type.
func counterpart(t archive.Table, c parquetfile.Column) (model.Column, bool) {
	columns := slices.DeleteFunc(storedColumns(t), func(ours model.Column) bool { return ours.OID != c.OID && !schemadiff.Widens(c.OID, ours.OID) })
	for _, matches := range []func(model.Column) bool{
		func(ours model.Column) bool { return ours.ID == c.ID && slices.Contains(ours.Former, c.Name) },
		func(ours model.Column) bool { return ours.Name == c.Name },
		func(ours model.Column) bool { return slices.Contains(ours.Former, c.Name) },
	} {
		if at := slices.IndexFunc(columns, matches); at >= 0 {
			return columns[at], true
		}
	}
	return model.Column{}, false
}

func (r Rebuild) withColumnsOf(ctx context.Context, strays []stray) (t archive.Table, err error) {
	t = r.Table
	for _, f := range strays {
		var lacking []model.Column
		for _, c := range f.columns {
			if _, ok := counterpart(t, c); !ok {
				lacking = append(lacking, model.Column{Name: c.Name, OID: c.OID, SourceType: c.SourceType})
			}
		}
		if len(lacking) == 0 {
			continue
		}
		if t, err = r.AddRetired(ctx, t, lacking); err != nil {
			return t, err
		}
	}
	return t, nil
}

// makeRoom moves past the strays' row IDs those that this archive has given out again since, and those that it will.
func (r Rebuild) makeRoom(ctx context.Context, found *survey) error {
	if found.lastTime == "" {
		return nil
	}
	const newer = `_stow_archived_at > $1::timestamptz`
	clashing := model.Condition{SQL: newer + ` AND _stow_id <= $2::bigint`, Args: []string{found.lastTime, fmt.Sprint(found.lastID)}}
	tiered, err := Match{r.Files, r.Table, clashing}.Count(ctx)
	if err != nil {
		return err
	}
	var cold bool
	if err := r.DB.QueryRow(ctx, `SELECT EXISTS (SELECT FROM `+r.Table.Cold()+` WHERE `+clashing.SQL+`)`, Args(clashing.Args)...).Scan(&cold); err != nil {
		return err
	}
	clash := cold || tiered > 0
	if clash {
		if err := r.Untier(ctx, model.Condition{SQL: newer, Args: []string{found.lastTime}}); err != nil {
			return err
		}
	}
	return r.Write(ctx, func(tx pgx.Tx) error {
		var shift int64
		err := tx.QueryRow(ctx, `
			SELECT setval(s, 2 * greatest(nextval(s), $2)) / 2 FROM pg_get_serial_sequence($1, '_stow_id') s`, r.Table.Cold(), found.lastID).Scan(&shift)
		if err != nil || !clash {
			return err
		}
		_, err = tx.Exec(ctx, `
			WITH moved AS (UPDATE `+r.Table.Cold()+` SET _stow_id = _stow_id + $2 WHERE `+newer+` RETURNING _stow_id)
			UPDATE pgstow.restoring SET row_id = _stow_id FROM moved WHERE table_id = $3 AND row_id = _stow_id - $2`, found.lastTime, shift, r.Table.ID)
		return err
	})
}

// adopt replaces a stray file by one of the manifest, with those of its rows that the archive lacks, and counts them.
func (r Rebuild) adopt(ctx context.Context, found *survey, f stray) (int64, error) {
	theirIDs, theirs := map[int]int{}, slices.Clone(f.columns)
	for i, c := range theirs {
		ours, _ := counterpart(r.Table, c) // withColumnsOf has seen to it.
		if _, taken := theirIDs[ours.ID]; taken {
			return 0, fmt.Errorf("%s has two columns that would both become %s, so it stays as it is", f.Path, ours.Name)
		}
		theirIDs[ours.ID], theirs[i].ID = c.ID, ours.ID
	}
	description := describe(r.Table)
	columns, err := r.evolve(ctx, widened(description.Columns, theirs))
	if err != nil {
		return 0, err
	}
	description.Columns, description.Replaces = columns, f.Path
	d, err := newDraft(description)
	if err != nil {
		return 0, err
	}
	defer d.discard()
	asTheirs := make([]model.Column, len(columns))
	for i, c := range columns {
		asTheirs[i] = model.Column{ID: theirIDs[c.ID], OID: c.OID, Replaces: theirIDs[c.Replaces]}
	}
	if err := r.carryUnknown(ctx, found, f, d, asTheirs); err != nil {
		return 0, err
	}
	c := change{columns: columns, also: func(tx pgx.Tx) error { return r.discard(ctx, tx, f.Path) }}
	if d.Rows() > 0 {
		adopted, stored, err := r.upload(ctx, d, path.Dir(f.Path)+"/")
		if err != nil {
			return 0, err
		}
		if stored != d.carried.digest {
			return 0, errDiffers
		}
		c.add = []file{adopted}
	}
	return d.carried.rows, r.commit(ctx, c)
}

// carryUnknown writes to a draft the rows of a stray file that are in neither tier.
func (r Rebuild) carryUnknown(ctx context.Context, found *survey, f stray, d *draft, columns []model.Column) error {
	known, err := r.knownRows(ctx, f)
	if err != nil {
		return err
	}
	old, err := found.open(ctx, f.file)
	if err != nil {
		return err
	}
	for group := range f.Groups {
		if err := old.Load(group); err != nil {
			return err
		}
		identities, err1 := old.Read(rowIdentity)
		values, err2 := old.Read(columns)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		var skip []int32
		for place, id := range identities[0] {
			if known[[2]string{string(id), string(identities[1][place])}] {
				skip = append(skip, int32(place))
			}
		}
		if err := d.take(values, skip); err != nil {
			return err
		}
	}
	return nil
}

// knownRows gives the rowIdentity of each row, in either tier, that was archived in the span of a stray file.
func (r Rebuild) knownRows(ctx context.Context, f stray) (map[[2]string]bool, error) {
	known := map[[2]string]bool{}
	during := model.Condition{SQL: `_stow_archived_at BETWEEN $1::timestamptz AND $2::timestamptz`, Args: []string{f.from, f.until}}
	err := EachRow(ctx, r.DB, `SELECT `+pg.Names("", rowIdentity)+` FROM `+r.Table.Cold()+` WHERE `+during.SQL, Args(during.Args), func(row parquetfile.Row) error {
		known[[2]string{string(row[0]), string(row[1])}] = true
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the cold rows of %s: %w", r.Table.Name, err)
	}
	files, err := listFiles(ctx, r.DB, r.Table.ID)
	if err != nil {
		return nil, err
	}
	for _, listed := range files {
		if path.Base(path.Dir(listed.Path)) != path.Base(path.Dir(f.Path)) {
			continue // It is of another day.
		}
		_, err := Match{r.Files, r.Table, during}.find(ctx, listed, func(reader *Reader, places []int32) error {
			values, err := reader.Read(rowIdentity)
			if err != nil {
				return err
			}
			for _, place := range places {
				known[[2]string{string(values[0][place]), string(values[1][place])}] = true
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return known, nil
}
