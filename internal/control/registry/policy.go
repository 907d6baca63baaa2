package registry

import (
	"fmt"
	"reflect"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

// FileAuthor is the author of changes that the configuration file made. No user can have this name.
const FileAuthor = "(file)"

// Policy is one version of a stored policy.
type Policy struct {
	Source       string `json:"source"`
	model.Policy `json:"policy"`
	// Version counts from 1, and goes on counting if the policy is deleted and made again.
	Version   int       `json:"version"`
	Author    string    `json:"author"`
	ChangedAt time.Time `json:"changed_at"`
	// HeldBy is the author who set the hold that is in force.
	HeldBy string `json:"held_by,omitempty"`
	// Deleted marks the version that records a deletion.
	Deleted bool `json:"deleted,omitempty"`
}

const (
	policies = kv.Table[Policy]("policy")
	versions = kv.Table[Policy]("policy_version")
)

// policyKey ends in a byte that no name holds, so it is a prefix of no other policy's key.
func policyKey(source string, table model.TableName) string {
	return source + "/" + table.String() + "\x00"
}

func values(items []kv.Item[Policy], err error) ([]Policy, error) {
	all := make([]Policy, len(items))
	for i, item := range items {
		all[i] = item.Value
	}
	return all, err
}

// GetPolicy reads a table's policy, or fails with kv.ErrNotFound.
func GetPolicy(r kv.Reader, source string, table model.TableName) (Policy, error) {
	if !policies.Has(r, policyKey(source, table)) {
		return Policy{}, fmt.Errorf("policy for %s.%s: %w", source, table, kv.ErrNotFound)
	}
	return policies.Lookup(r, policyKey(source, table))
}

// Policies lists the policies of a source, or of all sources if it is empty.
func Policies(r kv.Reader, source string) ([]Policy, error) {
	if source != "" {
		source += "/"
	}
	return values(policies.List(r, source))
}

// Versions lists every version of a table's policy, oldest first.
func Versions(r kv.Reader, source string, table model.TableName) ([]Policy, error) {
	return values(versions.List(r, policyKey(source, table)))
}

// PutPolicy validates a policy and stores it as a new version, unless nothing differs. Who may set
// where, children or hold is for the caller to decide, and so is the preflight.
func PutPolicy(tx *kv.Tx, source string, p model.Policy, author string) (Policy, error) {
	if err := p.Validate(); err != nil {
		return Policy{}, err
	}
	if _, err := sources.Get(tx, source); err != nil {
		return Policy{}, err
	}
	if err := refuseIgnored(tx, source, p.Name()); err != nil {
		return Policy{}, err
	}
	p.Table = p.Name().String()
	if p.Children.IsZero() {
		p.Children = model.Children{}
	}
	old, err := policies.Lookup(tx, policyKey(source, p.Name()))
	if err != nil || reflect.DeepEqual(old.Policy, p) {
		return old, err
	}
	next := Policy{Source: source, Policy: p, Author: author}
	if p.Hold && old.Hold {
		next.HeldBy = old.HeldBy
	} else if p.Hold {
		next.HeldBy = author
	}
	if err := delayChange(tx, source, old.Policy, p, false, author); err != nil {
		return Policy{}, err
	}
	next, err = addVersion(tx, next)
	policies.Put(tx, policyKey(source, p.Name()), next)
	return next, err
}

// DeletePolicy removes a policy that is not on hold. Its versions stay.
func DeletePolicy(tx *kv.Tx, source string, table model.TableName, author string) error {
	p, err := GetPolicy(tx, source, table)
	if err != nil {
		return err
	}
	if p.Hold {
		return fmt.Errorf("%w: %s.%s is on legal hold; an admin must lift it first", ErrConflict, source, table)
	}
	if err := delayChange(tx, source, p.Policy, model.Policy{Table: p.Table}, true, author); err != nil {
		return err
	}
	p.Author, p.Deleted = author, true
	policies.Delete(tx, policyKey(source, table))
	_, err = addVersion(tx, p)
	return err
}

// lastVersions lets a change find its number without reading, and so depending on, all versions.
const lastVersions = kv.Table[int]("policy_last_version")

func addVersion(tx *kv.Tx, p Policy) (Policy, error) {
	key := policyKey(p.Source, p.Name())
	last, err := lastVersions.Lookup(tx, key)
	p.Version, p.ChangedAt = last+1, time.Now().UTC()
	lastVersions.Put(tx, key, p.Version)
	versions.Put(tx, fmt.Sprintf("%s%010d", key, p.Version), p)
	return p, err
}
