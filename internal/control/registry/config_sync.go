package registry

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

// ConfigSync applies a configuration file to the store key by key: a key is applied when it is new, gone,
// or differs from what this file last said. So a restart never undoes an edit made through the API.
type ConfigSync struct {
	File *config.Config
	// Node is the id of the node whose file this is.
	Node string
	// Unchecked lists the sources whose preflight could not run. Their changes wait for another
	// attempt, except those that stop deleting.
	Unchecked []string
}

// Apply writes the changes of the file into a transaction. It returns a note on each part of the file that it ignored.
func (f ConfigSync) Apply(tx *kv.Tx) (notes []string, err error) {
	m, err := recall(tx, f.memoryKeys())
	if err != nil {
		return nil, err
	}
	run := syncRun{f, tx, m, nil}
	errs := []error{run.defaults(), run.purgeDelay()}
	inFile := map[string]bool{}
	for _, source := range f.File.Sources {
		errs = append(errs, run.source(source.Source))
		inFile[sourcePath(source.Name)] = true
		for _, p := range source.Policies {
			errs = append(errs, run.policy(source.Name, p))
			inFile[policyPath(source.Name, p.Name())] = true
		}
	}
	errs = append(errs, run.vanished(inFile))
	m.save(tx, f.memoryKeys())
	return run.notes, errors.Join(errs...)
}

// memoryKeys are the keys under which this file's last values are remembered, best first. A node's id is new after a
// restore or a lost disk; it then goes by its name, or if it is alone, by the last change of any file.
func (f ConfigSync) memoryKeys() []string {
	if f.File.Cluster == nil {
		return []string{f.Node, anyFile}
	}
	return []string{f.Node, "name " + f.File.Cluster.Node}
}

type syncRun struct {
	ConfigSync
	tx     *kv.Tx
	memory *memory
	notes  []string
}

func sourcePath(name string) string { return "source " + name }

func policyPath(source string, table model.TableName) string {
	return "policy " + source + " " + table.String()
}

// keys is a block of the file, or a stored value, as JSON by key.
type keys map[string]json.RawMessage

var (
	yes  = json.RawMessage("true")
	null = json.RawMessage("null")
)

func keysOf[T any](value T) (k keys) {
	data, _ := json.Marshal(value) // Plain structs, which cannot fail either way.
	_ = json.Unmarshal(data, &k)
	return k
}

func patched[T any](value T, changes keys) (result T, err error) {
	merged := keysOf(value)
	maps.Copy(merged, changes)
	data, err := json.Marshal(merged)
	return result, cmp.Or(err, json.Unmarshal(data, &result))
}

func (f *syncRun) defaults() error {
	stored, err := GetDefaults(f.tx)
	if err != nil || len(f.Unchecked) > 0 && stored.Archive != "" {
		return err
	}
	changes := f.memory.changes("defaults", keysOf(Defaults{f.File.Archive, f.File.ObjectStore}))
	if stored, err = patched(stored, changes); err == nil && len(changes) > 0 {
		PutDefaults(f.tx, stored)
	}
	return err
}

func (f *syncRun) source(s model.Source) error {
	if slices.Contains(f.Unchecked, s.Name) {
		return nil
	}
	changes := f.memory.changes(sourcePath(s.Name), keysOf(s))
	stored, err := GetSource(f.tx, s.Name)
	switch {
	case errors.Is(err, kv.ErrNotFound) && changes["name"] == nil:
		f.noteDeleted("source " + s.Name)
		return nil
	case errors.Is(err, kv.ErrNotFound):
		return PutSource(f.tx, s)
	case err != nil:
		return err
	}
	if s, err = patched(stored.Source, changes); err != nil {
		return err
	}
	return PutSource(f.tx, s)
}

func (f *syncRun) noteDeleted(what string) {
	f.notes = append(f.notes, what+" was deleted through the API, so the file's is ignored: add it through the API, "+
		"or start once without it in the file and then put it back")
}

func (f *syncRun) policy(source string, p config.Policy) error {
	p.Table = p.Name().String()
	said := keysOf(p.Policy)
	for _, key := range p.Keys {
		if said[key] == nil {
			said[key] = null
		}
	}
	path := policyPath(source, p.Name())
	stored, err := GetPolicy(f.tx, source, p.Name())
	switch unchecked := slices.Contains(f.Unchecked, source); {
	case !sources.Has(f.tx, source) || unchecked && err != nil:
		return nil
	case unchecked:
		return f.edit(stored, f.memory.stops(path, said))
	}
	switch changes := f.memory.changes(path, said); {
	case errors.Is(err, kv.ErrNotFound) && changes["table"] == nil:
		f.noteDeleted("the policy for " + source + "." + p.Table)
		return nil
	case errors.Is(err, kv.ErrNotFound):
		_, err = PutPolicy(f.tx, source, p.Policy, FileAuthor)
	case err == nil:
		err = f.edit(stored, changes)
	}
	if err != nil {
		return fmt.Errorf("%s: with the keys set through the API, the policy for %s is not valid: %w", p.Position, p.Table, err)
	}
	return nil
}

func (f *syncRun) edit(stored Policy, changes keys) error {
	p, err := patched(stored.Policy, changes)
	if err != nil || len(changes) == 0 {
		return err
	}
	if stored.Hold && !p.Hold && stored.HeldBy != FileAuthor {
		p.Hold = true
		f.notes = append(f.notes, fmt.Sprintf("%s.%s stays on hold: %s set it, and the file lifts only its own holds", stored.Source, p.Table, stored.HeldBy))
	}
	if stored.Hold && stored.HeldBy != FileAuthor && !p.KeepsFamilyOf(stored.Policy) {
		p.Children, p.References = stored.Children, stored.References
		f.notes = append(f.notes, fmt.Sprintf("%s.%s keeps its children and references: they are under the hold that %s set; change them through the API",
			stored.Source, p.Table, stored.HeldBy))
	}
	_, err = PutPolicy(f.tx, stored.Source, p, FileAuthor)
	return err
}

// vanished pauses the policies that have left the file. Their other keys stay, a hold included.
func (f *syncRun) vanished(inFile map[string]bool) error {
	all, err := Policies(f.tx, "")
	for _, p := range all {
		path := policyPath(p.Source, p.Name())
		if inFile[path] || !f.memory.forget(path, "table") || p.Paused {
			continue
		}
		f.memory.note(path, "paused", yes) // So that the pause is gone when the policy returns.
		f.notes = append(f.notes, fmt.Sprintf("the policy for %s.%s has left the file, and is now paused", p.Source, p.Table))
		err = cmp.Or(err, f.edit(p, keys{"paused": yes}))
	}
	for path := range f.memory.own {
		if !inFile[path] {
			f.memory.forget(path, "table")
			f.memory.forget(path, "name")
		}
	}
	return err
}
