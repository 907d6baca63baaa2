package registry

import (
	"fmt"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

// holds are keyed by name. One that has ended stays until its name is used again.
const holds = kv.Table[model.Hold]("hold")

// Holds lists the holds in force on a source's rows, or on those of all sources if it is empty, by name.
func Holds(r kv.Reader, source string) ([]model.Hold, error) {
	items, err := holds.List(r, "")
	var binding []model.Hold
	for _, item := range items {
		if h := item.Value; h.Binds(time.Now()) && (source == "" || h.Source == source) {
			binding = append(binding, h)
		}
	}
	return binding, err
}

// GetHold reads a hold that is in force, or fails with kv.ErrNotFound.
func GetHold(r kv.Reader, name string) (model.Hold, error) {
	item, err := holds.Get(r, name)
	if err == nil && !item.Value.Binds(time.Now()) {
		return model.Hold{}, fmt.Errorf("hold %q: %w", name, kv.ErrNotFound)
	}
	return item.Value, err
}

// PlaceHold stores a new hold. Placing again one that was lifted but has not ended yet cancels the lifting.
func PlaceHold(tx *kv.Tx, h model.Hold, author string) (model.Hold, error) {
	if err := h.Validate(); err != nil {
		return h, err
	}
	if _, err := sources.Get(tx, h.Source); err != nil {
		return h, err
	}
	if old, err := GetHold(tx, h.Name); err == nil && (old.EndsAt == nil || old.Source != h.Source || old.Table != h.Table || old.Where != h.Where) {
		return h, fmt.Errorf("%w: a hold named %s is in force, and cannot be changed: choose another name", ErrConflict, h.Name)
	}
	h.PlacedBy, h.PlacedAt, h.LiftedBy, h.EndsAt = author, time.Now().UTC(), "", nil
	holds.Put(tx, h.Name, h)
	return h, nil
}

// LiftHold ends a hold once purge_delay has passed, and returns it with that time.
func LiftHold(tx *kv.Tx, name, author string) (model.Hold, error) {
	h, err := GetHold(tx, name)
	if err != nil || h.EndsAt != nil {
		return h, err
	}
	until, delayed, err := delayEnd(tx)
	if err != nil {
		return h, err
	}
	if h.LiftedBy, h.EndsAt = author, &until; delayed {
		holds.Put(tx, name, h)
	} else {
		holds.Delete(tx, name)
	}
	return h, nil
}

// refuseHeld fails while a hold is in force on a source.
func refuseHeld(r kv.Reader, source string) error {
	binding, err := Holds(r, source)
	if err != nil || len(binding) == 0 {
		return err
	}
	return fmt.Errorf("%w: the legal hold %s is on rows of source %s; an admin must lift it first", ErrConflict, binding[0].Name, source)
}

// erasures are keyed by source and ID. They hold nothing of what was erased.
const erasures = kv.Table[model.Erasure]("erasure")

// RecordErasure notes that an erasure has begun.
func RecordErasure(tx *kv.Tx, source string, e model.Erasure) { erasures.Put(tx, source+"/"+e.ID, e) }

// Erasures lists a source's erasures.
func Erasures(r kv.Reader, source string) ([]model.Erasure, error) {
	items, err := erasures.List(r, source+"/")
	all := make([]model.Erasure, len(items))
	for i, item := range items {
		all[i] = item.Value
	}
	return all, err
}
