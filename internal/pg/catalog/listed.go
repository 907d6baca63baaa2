package catalog

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// listedKey is an entry of a policy's children or unlink.
type listedKey struct {
	model.KeyName
	oid uint32
	// used is set once a key has matched it.
	used bool
}

// namedTables lists every table that a validated policy names.
func namedTables(p model.Policy) []model.TableName {
	names := []model.TableName{p.Name()}
	for _, entry := range slices.Concat(p.Children.Tables, p.Unlink.Keys) {
		key, _ := model.ParseKeyName(entry) // Validation has refused an entry that does not parse.
		names = append(names, key.Table)
	}
	for _, r := range p.References {
		child, parent := referenceTables(p, r)
		names = append(names, child, parent)
	}
	return names
}

func (f *Family) list(policyKey string, entries []string, oids map[model.TableName]uint32) (keys []*listedKey) {
	for _, entry := range entries {
		key, _ := model.ParseKeyName(entry) // Validation has refused an entry that does not parse.
		if oids[key.Table] == 0 {
			f.refuse(Refuse(policyKey, f.spellingFix(key.Table), "table %s, listed in %s, does not exist", key.Table, policyKey))
			continue
		}
		keys = append(keys, &listedKey{KeyName: key, oid: oids[key.Table]})
	}
	return keys
}

// findListed marks the entries that name a key as used, and returns the most exact of them, or nil.
func findListed(entries []*listedKey, r Reference) (found *listedKey) {
	for _, entry := range entries {
		sameColumns := slices.Equal(slices.Sorted(slices.Values(entry.Columns)), slices.Sorted(slices.Values(r.ChildColumns)))
		if entry.oid != r.Child || len(entry.Columns) > 0 && !sameColumns {
			continue
		}
		if entry.used = true; found == nil || sameColumns {
			found = entry
		}
	}
	return found
}

// unlinks reports whether the policy lets a key clear its columns. child is the key's entry in children, if it has one.
// An entry that names the very key wins over one that names its table, and that over all.
func (f *Family) unlinks(r Reference, child *listedKey) bool {
	if !r.Clears() {
		return false
	}
	entry := findListed(f.unlink, r)
	switch {
	case entry == nil:
		return f.Policy.Unlink.All && child == nil
	case child != nil && len(child.Columns) == len(entry.Columns):
		f.refuse(Refuse("unlink", "keep it in one of the two", "%s is listed both in children and in unlink", r.KeyName()))
	}
	return child == nil || len(entry.Columns) > 0
}

// refuseUnused refuses an entry that names no key of the family.
func (f *Family) refuseUnused() {
	for _, entry := range f.children {
		if !entry.used {
			f.refuse(Refuse("children",
				f.nearestKey(entry, "list the tables between them too, name a partitioned table rather than its partition, declare the link in references, or take it out of children"),
				"%s is listed in children, but no foreign key leads from it to %s or to another child", entry.KeyName, f.Policy.Name()))
		}
	}
	for _, entry := range f.unlink {
		if !entry.used {
			f.refuse(Refuse("unlink", f.nearestKey(entry, "take it out of unlink, and list it in children if its rows should leave too"),
				"%s is listed in unlink, but is no foreign key to %s or its children that is ON DELETE SET NULL or SET DEFAULT", entry.KeyName, f.Policy.Name()))
		}
	}
}

// nearestKey suggests another key of the entry's table, or else gives the fix.
func (f *Family) nearestKey(entry *listedKey, fix string) string {
	var keys []string
	for _, r := range f.References() {
		if name := r.KeyName().String(); r.Child == entry.oid && len(entry.Columns) > 0 && name != entry.String() {
			keys = append(keys, name)
		}
	}
	if nearest := model.Nearest(entry.String(), keys); nearest != "" {
		return "the nearest key is " + nearest
	}
	return fix
}

// describeUnlinked reads the tables whose pointers the policy clears, since their rows are recorded by key.
func (f *Family) describeUnlinked(ctx context.Context, db pg.Querier) error {
	for i, r := range f.Unlink {
		tables, err := Describe(ctx, db, "", []uint32{r.Child})
		if err != nil {
			return fmt.Errorf("describe %s, which is under unlink: %w", r.ChildName, err)
		}
		f.Unlink[i].ChildTable = tables[r.Child]
	}
	return nil
}

func (r Reference) unlinkProblem() *Problem {
	key := r.ChildTable.Shape.Key
	if len(key) == 0 || slices.ContainsFunc(r.Cleared, func(name string) bool { return slices.Contains(key, name) }) {
		return Refuse("unlink", "give "+r.ChildName.String()+" a primary key without those columns, or take the key out of unlink",
			"%s is under unlink, but a restore could not find its rows again", r.KeyName())
	}
	if !slices.Contains(r.Declaring, r.Child) {
		return Refuse("unlink", "declare the foreign key on "+r.ChildName.String()+" itself, or take it out of unlink",
			"%s is under unlink, but only some partitions have that foreign key", r.KeyName())
	}
	if !r.Writable {
		return Refuse("privileges", "GRANT UPDATE ON "+pg.Table(r.ChildName)+" TO <pgstow's role>;",
			"%s is under unlink, and pgstow's role can neither lock its rows nor set their pointers again", r.KeyName())
	}
	return nil
}
