package tier

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// survey is what the store has of a table, set against the manifest.
type survey struct {
	store objectstore.Store
	// strays are the readable files that the manifest lacks, and unreadable says what is wrong with each other one.
	strays     []stray
	unreadable []string
	// missing are the manifest's files that the store lacks.
	missing []string
	// obsolete are copies of manifests and Iceberg metadata that this archive does not use.
	obsolete []string
	// lastID and lastTime are the greatest _stow_id and _stow_archived_at of the strays.
	lastID   int64
	lastTime string
}

// stray is a file of the table that its archive does not know.
type stray struct {
	file
	// columns have the file's IDs and types, and the latest names that the lost archive had for them.
	columns []parquetfile.Column
	// from and until are its least and greatest _stow_archived_at. In UTC, their text sorts as they do.
	from, until string
}

func (s *survey) open(ctx context.Context, f file) (*Reader, error) {
	return open(f, s.fetch(ctx, f.Path))
}

func (s *survey) fetch(ctx context.Context, key string) parquetfile.Fetch {
	return func(offset, length int64) ([]byte, error) { return s.store.Get(ctx, key, offset, length) }
}

// survey finds the table's files by their folder, under any name that it has had, and by the store's copies of manifests.
func (k Keeper) survey(ctx context.Context) (s *survey, err error) {
	s = &survey{}
	if s.store, err = objectstore.Open(k.Store); err != nil {
		return nil, err
	}
	names := append([]string{k.Table.Name.String()}, k.Table.RenamedFrom...)
	copies, err := k.readCopies(ctx, s, names)
	if err != nil {
		return nil, err
	}
	stored, err := s.store.List(ctx, "stow_source="+k.Table.Source+"/")
	if err != nil {
		return nil, err
	}
	var known []string
	err = k.DB.QueryRow(ctx, `
		SELECT ARRAY(SELECT path FROM pgstow.tier_files UNION ALL SELECT path FROM pgstow.tier_leftovers),
		       ARRAY(SELECT path FROM pgstow.tier_files WHERE table_id = $1 EXCEPT SELECT unnest($2::text[]) ORDER BY 1)`,
		k.Table.ID, slices.Collect(maps.Keys(stored))).Scan(&known, &s.missing)
	if err != nil {
		return nil, fmt.Errorf("list the tiered files of %s: %w", k.Table.Name, err)
	}
	for _, key := range known {
		delete(stored, key)
	}
	for _, key := range slices.Sorted(maps.Keys(stored)) {
		listing, listed := copies[key]
		inFolder := slices.ContainsFunc(names, func(name string) bool { return strings.Contains(key, "/stow_table="+escape(name)+"/") })
		if !listed && !inFolder || strings.HasPrefix(path.Base(key), ".") {
			continue
		}
		if err := s.add(ctx, key, stored[key], listing); errors.Is(err, parquetfile.ErrDamaged) {
			s.unreadable = append(s.unreadable, err.Error())
		} else if err != nil {
			return nil, err
		}
	}
	return s, nil
}

// copied is what a copy of a manifest says of a file.
type copied struct {
	sha256  string
	columns []parquetfile.Column
}

// readCopies reads the store's copies of the table's manifests, from this archive and from any before it.
func (k Keeper) readCopies(ctx context.Context, s *survey, names []string) (map[string]copied, error) {
	state, err := k.state(ctx)
	if err != nil {
		return nil, err
	}
	objects, err := s.store.List(ctx, "_pgstow/"+k.Table.Source+"/")
	if err != nil {
		return nil, err
	}
	copies, homes := map[string]copied{}, []string{state.Home}
	for key := range objects {
		home, isJSON := strings.CutSuffix(key, ".json")
		if !isJSON || path.Dir(key) != path.Dir(state.Home) {
			continue
		}
		content, err := objectstore.GetBytes(ctx, s.store, key)
		if err != nil {
			return nil, err
		}
		var manifest manifestCopy
		sibling := home != state.Home && state.sameArchive(home)
		if sibling || json.Unmarshal(content, &manifest) != nil || !slices.Contains(names, manifest.Table) {
			continue
		}
		homes = append(homes, home)
		for _, f := range manifest.Files {
			copies[f.Path] = copied{f.SHA256, manifest.Columns}
		}
	}
	used := append(state.Iceberg.Keys(), state.copyKey())
	for key := range objects {
		if slices.ContainsFunc(homes, func(home string) bool { return key == home+".json" || strings.HasPrefix(key, home+"/") }) && !slices.Contains(used, key) {
			s.obsolete = append(s.obsolete, key)
		}
	}
	return copies, nil
}

// sameArchive reports whether another table's Home has this archive's identity.
func (s tableState) sameArchive(home string) bool {
	return strings.HasPrefix(home, s.Home[:strings.LastIndexByte(s.Home, '-')+1])
}

// add reads the whole of a stray file, and checks it against the copy of a manifest that lists it, if any does.
func (s *survey) add(ctx context.Context, key string, size int64, listing copied) error {
	summary, err := parquetfile.Summarize(size, s.fetch(ctx, key))
	if err != nil {
		return naming(key, err)
	}
	if listing.sha256 != "" && listing.sha256 != summary.SHA256 {
		return fmt.Errorf("%s: %w: put back a copy with SHA-256 %s", key, parquetfile.ErrDamaged, listing.sha256)
	}
	found := stray{file: file{key, summary}}
	r, err := s.open(ctx, found.file)
	if err != nil {
		return err
	}
	for _, c := range r.Columns {
		if latest, ok := columnByID(listing.columns, c.ID); ok {
			c.Name = latest.Name
		}
		found.columns = append(found.columns, c)
	}
	for group := range summary.Groups {
		if err := s.measure(r, group, &found); err != nil {
			return err
		}
	}
	s.strays, s.lastTime = append(s.strays, found), max(s.lastTime, found.until)
	return nil
}

// rowIdentity tells a row from any other that an archive or its successor has had.
var rowIdentity = []model.Column{RowID, ArchivedAt}

func (s *survey) measure(r *Reader, group int, f *stray) error {
	if err := r.Load(group); err != nil {
		return err
	}
	values, err := r.Read(rowIdentity)
	if err != nil {
		return err
	}
	for row, text := range values[0] {
		id, err := strconv.ParseInt(string(text), 10, 64)
		at := string(values[1][row])
		if err != nil || at == "" {
			return fmt.Errorf("%s: %w: a row lacks _stow_id or _stow_archived_at", f.Path, parquetfile.ErrDamaged)
		}
		if s.lastID, f.until = max(s.lastID, id), max(f.until, at); f.from == "" || at < f.from {
			f.from = at
		}
	}
	return nil
}
