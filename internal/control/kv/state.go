// Package kv is the state machine that raftstore replicates: versioned JSON records by kind and key,
// changed by optimistic transactions. It does no I/O of its own.
package kv

import (
	"context"
	"encoding/json"
	"errors"
	"strconv"

	iradix "github.com/hashicorp/go-immutable-radix"
)

// Format is the version of commands, snapshots and backups.
const Format = 1

// The errors that callers act on.
var (
	ErrNotFound = errors.New("not found")
	// ErrNoQuorum after an Update means that the outcome is unknown: the change may yet commit, once.
	ErrNoQuorum = errors.New("no quorum: most of the cluster's nodes must be up and reach each other; see `pgstow cluster status`")
)

// Store is the replicated store as its users see it.
type Store interface {
	// Read returns a state that holds every change acknowledged before the call, on any node.
	Read(ctx context.Context) (*State, error)
	// Recent is Read, but without a quorum it falls back on the last state that this node saw.
	Recent(ctx context.Context) (*State, error)
	// Update runs change on a fresh state and commits its writes atomically. If what it read has
	// changed meanwhile it runs again, so it must be quick and have no other effects.
	Update(ctx context.Context, change func(*Tx) error) error
	// Changed is closed by the next change. Take it before reading, so as to miss none.
	Changed() <-chan struct{}
}

// Reader is a *State or a *Tx.
type Reader interface {
	// Unseal decrypts what Tx.Seal encrypted.
	Unseal(Sealed) (string, error)
	get(kind, key string) (record, bool)
	list(kind, prefix string) []record
}

type record struct {
	Kind    string          `json:"kind"`
	Key     string          `json:"key"`
	Version uint64          `json:"version,omitempty"`
	Value   json.RawMessage `json:"value,omitempty"`
}

// State is the store at one moment. It never changes, so it may be kept and shared.
type State struct {
	tree  *iradix.Tree
	index uint64
	key   Key
	stale bool
}

// Empty is the state before any change.
func Empty() *State { return &State{tree: iradix.New()} }

// Index is the position in the log of the last command applied.
func (s *State) Index() uint64 { return s.index }

// WithKey is the same state, able to seal and unseal.
func (s *State) WithKey(key Key) *State { return &State{tree: s.tree, index: s.index, key: key} }

// AsStale is the same state, marked as one that no quorum has confirmed.
func (s *State) AsStale() *State { return &State{s.tree, s.index, s.key, true} }

// Stale reports whether Store.Recent fell back on a state that may lack acknowledged changes.
func (s *State) Stale() bool { return s.stale }

// Key is what WithKey was given.
func (s *State) Key() Key { return s.key }

// Unseal decrypts what Tx.Seal encrypted.
func (s *State) Unseal(sealed Sealed) (string, error) { return s.key.Unseal(sealed) }

func path(kind, key string) []byte { return []byte(kind + "\x00" + key) }

func (s *State) get(kind, key string) (record, bool) {
	found, _ := s.tree.Get(path(kind, key))
	r, ok := found.(record)
	return r, ok
}

func (s *State) list(kind, prefix string) []record { return s.walk(path(kind, prefix)) }

func (s *State) walk(prefix []byte) (records []record) {
	s.tree.Root().WalkPrefix(prefix, func(_ []byte, found any) bool {
		r, _ := found.(record)
		records = append(records, r)
		return false
	})
	return records
}

// set stores a record, or deletes it if it has no value.
func (s *State) set(r record) {
	if r.Value == nil {
		s.tree, _, _ = s.tree.Delete(path(r.Kind, r.Key))
	} else {
		s.tree, _, _ = s.tree.Insert(path(r.Kind, r.Key), r)
	}
}

// The state machine's own kinds: when each kind last changed, and the ids of the latest commands.
const (
	kindChanged = "~changed"
	kindApplied = "~applied"
	kindRing    = "~ring"
	// remembered commands outlast by far the few seconds for which a command is sent again.
	remembered = 8192
)

var mark = json.RawMessage("true")

// Command is a transaction as the log holds it.
type Command struct {
	Format int `json:"format"`
	// ID makes a command that is sent twice take effect once.
	ID string `json:"id"`
	// Reads hold the version that each record must still have; zero means absent.
	Reads  []record `json:"reads"`
	Writes []record `json:"writes"`
}

// Apply runs the command at a position of the log. It reports false if a read was out of date.
func (s *State) Apply(index uint64, c Command) (next *State, committed bool) {
	next = &State{tree: s.tree, index: index, key: s.key}
	if _, repeated := s.get(kindApplied, c.ID); repeated {
		return next, true
	}
	for _, read := range c.Reads {
		if now, _ := s.get(read.Kind, read.Key); now.Version != read.Version {
			return next, false
		}
	}
	for _, write := range c.Writes {
		write.Version = index
		next.set(write)
		next.set(record{kindChanged, write.Kind, index, mark})
	}
	next.remember(c.ID)
	return next, true
}

func (s *State) remember(id string) {
	slot := strconv.FormatUint(s.index%remembered, 10)
	if old, ok := s.get(kindRing, slot); ok {
		oldID, _ := strconv.Unquote(string(old.Value)) // Written just below.
		s.set(record{Kind: kindApplied, Key: oldID})
	}
	s.set(record{kindRing, slot, s.index, json.RawMessage(strconv.Quote(id))})
	s.set(record{kindApplied, id, s.index, mark})
}
