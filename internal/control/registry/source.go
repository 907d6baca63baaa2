// Package registry is the store's record of services, sources, policies and who owns which source.
// Its functions read a kv.State or work inside a kv.Tx, so that callers can combine them atomically.
package registry

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

// ErrConflict marks a change that the store's other contents forbid.
var ErrConflict = errors.New("conflict")

// Service is a team or tenant that owns sources.
type Service struct {
	Name        string `json:"name"`
	Description string `json:"description,omitempty"`
	// OnThreat is what follows when someone reads a row under an alert rule: ThreatAlert (also if empty) or ThreatLock.
	OnThreat string `json:"on_threat,omitempty"`
}

// Values of Service.OnThreat.
const (
	ThreatAlert = "alert"
	ThreatLock  = "lock"
)

// Services are keyed by name. DeleteService is the safe way to remove one.
const Services = kv.Table[Service]("service")

// DeleteService removes a service that has no sources.
func DeleteService(tx *kv.Tx, name string) error {
	all, err := sources.List(tx, "")
	for _, source := range all {
		if source.Value.Service == name {
			return fmt.Errorf("%w: source %s belongs to service %s; move or delete it first", ErrConflict, source.Key, name)
		}
	}
	Services.Delete(tx, name)
	return err
}

type sourceRecord struct {
	URL     kv.Sealed `json:"url"`
	Archive kv.Sealed `json:"archive,omitempty"`
	Service string    `json:"service,omitempty"`
	Node    string    `json:"node,omitempty"`
}

const sources = kv.Table[sourceRecord]("source")

// Source is a stored source, with its URLs in clear. Archive is empty when it uses the default.
type Source struct {
	model.Source
	// Version grows with each change.
	Version uint64
}

func openSource(r kv.Reader, item kv.Item[sourceRecord]) (Source, error) {
	url, err1 := r.Unseal(item.Value.URL)
	archive, err2 := r.Unseal(item.Value.Archive)
	source := model.Source{Name: item.Key, URL: url, Archive: archive, Service: item.Value.Service, Node: item.Value.Node}
	return Source{source, item.Version}, cmp.Or(err1, err2)
}

// GetSource reads one source, or fails with kv.ErrNotFound.
func GetSource(r kv.Reader, name string) (Source, error) {
	item, err := sources.Get(r, name)
	if err != nil {
		return Source{}, err
	}
	return openSource(r, item)
}

// Sources lists the sources by name.
func Sources(r kv.Reader) ([]Source, error) {
	items, err := sources.List(r, "")
	if err != nil {
		return nil, err
	}
	all := make([]Source, len(items))
	for i, item := range items {
		if all[i], err = openSource(r, item); err != nil {
			return nil, fmt.Errorf("read source %s: %w", item.Key, err)
		}
	}
	return all, nil
}

// PutSource validates and stores a source, and adds its service if that is new.
func PutSource(tx *kv.Tx, s model.Source) error {
	if err := s.Validate(); err != nil {
		return err
	}
	if old, err := GetSource(tx, s.Name); err == nil && old.Source == s {
		return nil // Sealing again would look like a change.
	}
	if s.Service != "" && !Services.Has(tx, s.Service) {
		Services.Put(tx, s.Service, Service{Name: s.Service})
	}
	sources.Put(tx, s.Name, sourceRecord{tx.Seal(s.URL), tx.Seal(s.Archive), s.Service, s.Node})
	return nil
}

// DeleteSource forgets a source and its policies, unless one is on hold. It touches no database:
// the caller sees to the slot.
func DeleteSource(tx *kv.Tx, name, author string) error {
	if err := refuseHeld(tx, name); err != nil {
		return err
	}
	all, err := Policies(tx, name)
	if err != nil {
		return err
	}
	for _, p := range all {
		if err := DeletePolicy(tx, name, p.Name(), author); err != nil {
			return err
		}
	}
	if err := deleteRemarks(tx, name); err != nil {
		return err
	}
	sources.Delete(tx, name)
	owners.Delete(tx, name)
	ArchivePositions.Delete(tx, name)
	return nil
}

// ArchivePositions are keyed by source.
const ArchivePositions = kv.Table[model.ArchivePosition]("witness") // The name is part of the stored format.

// Defaults are what all sources share.
type Defaults struct {
	// Archive reaches the archive of each source that has none of its own.
	Archive     string             `json:"archive,omitempty"`
	ObjectStore *model.ObjectStore `json:"object_store,omitempty"`
}

type defaultsRecord struct {
	Archive     kv.Sealed          `json:"archive,omitempty"`
	ObjectStore *model.ObjectStore `json:"object_store,omitempty"`
}

const defaults = kv.Table[defaultsRecord]("defaults")

// GetDefaults reads the top-level archive and object store.
func GetDefaults(r kv.Reader) (Defaults, error) {
	stored, err1 := defaults.Lookup(r, "")
	archive, err2 := r.Unseal(stored.Archive)
	return Defaults{archive, stored.ObjectStore}, cmp.Or(err1, err2)
}

// PutDefaults stores the top-level archive and object store.
func PutDefaults(tx *kv.Tx, d Defaults) {
	defaults.Put(tx, "", defaultsRecord{tx.Seal(d.Archive), d.ObjectStore})
}

// Spec gathers all that a worker needs for one source, or fails with kv.ErrNotFound.
func Spec(r kv.Reader, name string) (model.Spec, error) {
	source, err1 := GetSource(r, name)
	shared, err2 := GetDefaults(r)
	all, err3 := Policies(r, name)
	spec := model.Spec{Source: source.Source, ObjectStore: shared.ObjectStore, MainArchive: shared.Archive}
	spec.Source.Archive = cmp.Or(source.Archive, shared.Archive)
	for _, p := range all {
		spec.Policies = append(spec.Policies, p.Policy)
	}
	if err := cmp.Or(err1, err2, err3, addGovernance(r, &spec)); err != nil {
		return spec, err
	}
	if spec.Source.Archive == "" { // An empty URL would connect to whatever the PG* variables name.
		return spec, &model.KeyError{Key: "archive", Err: fmt.Errorf("source %s has none: set it there, or at the top of the configuration", name)}
	}
	return spec, nil
}

// Specs gathers every source's Spec, by name.
func Specs(r kv.Reader) ([]model.Spec, error) {
	items, err := sources.List(r, "")
	if err != nil {
		return nil, err
	}
	specs := make([]model.Spec, len(items))
	for i, item := range items {
		if specs[i], err = Spec(r, item.Key); err != nil {
			return nil, err
		}
	}
	return specs, nil
}
