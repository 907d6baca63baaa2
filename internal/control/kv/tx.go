package kv

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"unicode/utf8"
)

// maxRecordBytes keeps one record from stalling replication.
const maxRecordBytes = 16 << 20

// Tx is a serializable transaction. It sees its own writes.
type Tx struct {
	base, now     *State
	reads, writes map[string]record
	err           error
}

// Begin starts a transaction. Nothing is stored unless its Command is committed.
func (s *State) Begin() *Tx {
	now := *s
	return &Tx{base: s, now: &now, reads: map[string]record{}, writes: map[string]record{}}
}

// Seal encrypts a secret with a key that is not in the log.
func (tx *Tx) Seal(secret string) Sealed {
	sealed, err := tx.base.key.Seal(secret)
	tx.fail(err)
	return sealed
}

// Unseal decrypts what Seal encrypted.
func (tx *Tx) Unseal(sealed Sealed) (string, error) { return tx.base.Unseal(sealed) }

// Digest fingerprints a secret, so that it can be compared later but not guessed.
func (tx *Tx) Digest(secret string) string { return tx.base.key.Digest(secret) }

// Index is that of the state on which the transaction began.
func (tx *Tx) Index() uint64 { return tx.base.index }

// Wrote reports whether the transaction has changed anything so far.
func (tx *Tx) Wrote() bool { return len(tx.writes) > 0 }

func (tx *Tx) fail(err error) {
	if tx.err == nil {
		tx.err = err
	}
}

func (tx *Tx) depend(kind, key string) {
	seen, _ := tx.base.get(kind, key)
	tx.reads[string(path(kind, key))] = record{Kind: kind, Key: key, Version: seen.Version}
}

func (tx *Tx) get(kind, key string) (record, bool) {
	tx.depend(kind, key)
	return tx.now.get(kind, key)
}

func (tx *Tx) list(kind, prefix string) []record {
	tx.depend(kindChanged, kind)
	return tx.now.list(kind, prefix)
}

func (tx *Tx) set(r record) {
	if len(r.Value) > maxRecordBytes || !utf8.ValidString(r.Key) {
		tx.fail(fmt.Errorf("a %s record must have a UTF-8 key and at most %d MiB", r.Kind, maxRecordBytes>>20))
	}
	if old, _ := tx.get(r.Kind, r.Key); bytes.Equal(old.Value, r.Value) {
		return
	}
	tx.writes[string(path(r.Kind, r.Key))] = r
	tx.now.set(r)
}

// Command is the transaction, ready for the log. It has no Writes if nothing changed.
func (tx *Tx) Command(id string) (Command, error) {
	return Command{Format, id, slices.Collect(maps.Values(tx.reads)), slices.Collect(maps.Values(tx.writes))}, tx.err
}
