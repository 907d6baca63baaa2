package kv

import (
	"encoding/json"
	"fmt"
	"iter"
)

// Table is typed access to one kind of record, such as kv.Table[User]("user").
type Table[T any] string

// Item is a record. Version grows with each change; it is zero until that change has committed.
type Item[T any] struct {
	Key     string
	Version uint64
	Value   T
}

func decode[T any](r record) (Item[T], error) {
	item := Item[T]{Key: r.Key, Version: r.Version}
	if err := json.Unmarshal(r.Value, &item.Value); err != nil {
		return item, fmt.Errorf("the store's %s %q cannot be read: %w", r.Kind, r.Key, err)
	}
	return item, nil
}

// Get reads one record, or fails with ErrNotFound.
func (t Table[T]) Get(r Reader, key string) (Item[T], error) {
	found, ok := r.get(string(t), key)
	if !ok {
		return Item[T]{}, fmt.Errorf("%s %q: %w", string(t), key, ErrNotFound)
	}
	return decode[T](found)
}

// Lookup reads one record's value, which is the zero T if there is none.
func (t Table[T]) Lookup(r Reader, key string) (value T, err error) {
	if found, ok := r.get(string(t), key); ok {
		item, err := decode[T](found)
		return item.Value, err
	}
	return value, nil
}

// Has reports whether the record exists.
func (t Table[T]) Has(r Reader, key string) bool {
	_, ok := r.get(string(t), key)
	return ok
}

// List reads the records whose keys start with prefix, in the order of their keys.
func (t Table[T]) List(r Reader, prefix string) ([]Item[T], error) {
	records := r.list(string(t), prefix)
	items := make([]Item[T], len(records))
	for i, found := range records {
		var err error
		if items[i], err = decode[T](found); err != nil {
			return nil, err
		}
	}
	return items, nil
}

// All yields a state's records in the order of their keys, and decodes only those that are asked for.
func (t Table[T]) All(s *State) iter.Seq2[Item[T], error] {
	return func(yield func(Item[T], error) bool) {
		for _, found := range s.list(string(t), "") {
			if !yield(decode[T](found)) {
				return
			}
		}
	}
}

// Count counts the records without decoding them.
func (t Table[T]) Count(r Reader) int { return len(r.list(string(t), "")) }

// Put writes a record. A value that cannot be stored fails the whole transaction.
func (t Table[T]) Put(tx *Tx, key string, value T) {
	data, err := json.Marshal(value)
	tx.fail(err)
	tx.set(record{Kind: string(t), Key: key, Value: data})
}

// Delete removes a record, if there is one.
func (t Table[T]) Delete(tx *Tx, key string) { tx.set(record{Kind: string(t), Key: key}) }
