package registry

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

// said holds a digest of each value that a file gave, by the path of its block and its key.
type said map[string]map[string]string

// saidBy is keyed by node. Under anyFile is the latest change that any node's file made.
const (
	saidBy  = kv.Table[said]("file_said")
	anyFile = ""
)

// memory decides which keys of a file count as changed. Each node has its own file, and an edit reaches them
// one by one. So a key counts only if it differs both from what this node's file said before and
// from the last change by any file: an old file undoes no newer one, and no edit is applied twice.
type memory struct {
	own, shared said
	digest      func(string) string
}

func recall(tx *kv.Tx, memoryKeys []string) (*memory, error) {
	m := &memory{said{}, said{}, tx.Digest}
	shared, err := saidBy.Lookup(tx, anyFile)
	if err != nil {
		return nil, err
	}
	maps.Copy(m.shared, shared)
	if at := slices.IndexFunc(memoryKeys, func(key string) bool { return saidBy.Has(tx, key) }); at >= 0 {
		m.own, err = saidBy.Lookup(tx, memoryKeys[at])
	}
	return m, err
}

func (m *memory) save(tx *kv.Tx, memoryKeys []string) {
	for _, key := range memoryKeys {
		if key != anyFile {
			saidBy.Put(tx, key, m.own)
		}
	}
	saidBy.Put(tx, anyFile, m.shared)
}

func (s said) set(path, key, digest string) (changed bool) {
	if s[path][key] == digest {
		return false
	}
	if s[path] == nil {
		s[path] = map[string]string{}
	}
	if s[path][key] = digest; digest == "" {
		delete(s[path], key)
	}
	return true
}

// note records a key's value, and reports whether it counts as changed.
func (m *memory) note(path, key string, value json.RawMessage) bool {
	digest := m.digest(string(value))
	return m.own.set(path, key, digest) && m.shared.set(path, key, digest)
}

// forget records that a key is gone, and reports whether that counts as a change.
func (m *memory) forget(path, key string) bool {
	return m.own.set(path, key, "") && m.shared.set(path, key, "")
}

// changes records a block, and returns its changed keys; those that are gone, as null.
func (m *memory) changes(path string, block keys) keys {
	changed := keys{}
	for key := range m.own[path] {
		if block[key] == nil && m.forget(path, key) {
			changed[key] = null
		}
	}
	for key, value := range block {
		if m.note(path, key, value) {
			changed[key] = value
		}
	}
	return changed
}

// stops is changes for just a policy's pause and hold, when they are switched on.
func (m *memory) stops(path string, block keys) keys {
	changed := keys{}
	for _, key := range []string{"paused", "hold"} {
		if bytes.Equal(block[key], yes) && m.note(path, key, yes) {
			changed[key] = yes
		}
	}
	return changed
}

// Retired reports whether nobody asks for a source to be mirrored: it has no policies but those that
// were paused because they left the file.
func Retired(r kv.Reader, spec model.Spec) bool {
	shared, err := saidBy.Lookup(r, anyFile)
	return err == nil && !slices.ContainsFunc(spec.Policies, func(p model.Policy) bool {
		keys, known := shared[policyPath(spec.Source.Name, p.Name())]
		return !p.Paused || !known || keys["table"] != ""
	})
}
