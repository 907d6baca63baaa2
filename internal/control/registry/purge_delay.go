package registry

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

type delayRecord struct {
	Delay model.Age `json:"delay,omitempty"`
	// Longer is the delay before it was shortened, which still applies to the changes made before Until.
	Longer model.Age `json:"longer,omitempty"`
	Until  time.Time `json:"until,omitzero"`
}

const delays = kv.Table[delayRecord]("purge_delay")

func duration(a model.Age) time.Duration { return a.Or("").Duration() }

func (d delayRecord) inForce() model.Age {
	if d.Until.After(time.Now()) {
		return d.Longer
	}
	return d.Delay
}

// delayEnd is when a change that is made now may let more history go.
func delayEnd(r kv.Reader) (until time.Time, delayed bool, err error) {
	d, err := delays.Lookup(r, "")
	wait := duration(d.inForce())
	return time.Now().UTC().Add(wait), wait > 0, err
}

// setPurgeDelay stores the delay. A shorter one takes effect only once the one in force has passed, and it returns when.
func setPurgeDelay(tx *kv.Tx, delay model.Age) (until time.Time, err error) {
	old, err := delays.Lookup(tx, "")
	if err != nil || old.Delay == delay {
		return until, err
	}
	next := delayRecord{Delay: delay}
	if longer := old.inForce(); duration(delay) < duration(longer) {
		next.Longer, next.Until = longer, time.Now().UTC().Add(duration(longer))
	}
	delays.Put(tx, "", next)
	return next.Until, nil
}

// ApplyPurgeDelay is Apply for the file's purge_delay alone, which needs no preflight.
func (f ConfigSync) ApplyPurgeDelay(tx *kv.Tx) error {
	m, err := recall(tx, f.memoryKeys())
	if err != nil {
		return err
	}
	err = (&syncRun{ConfigSync: f, tx: tx, memory: m}).purgeDelay()
	m.save(tx, f.memoryKeys())
	return err
}

func (f *syncRun) purgeDelay() error {
	if len(f.memory.changes("purge_delay", keysOf(delayRecord{Delay: f.File.PurgeDelay}))) == 0 {
		return nil
	}
	until, err := setPurgeDelay(f.tx, f.File.PurgeDelay)
	if !until.IsZero() {
		f.notes = append(f.notes, fmt.Sprintf("purge_delay becomes %s only at %s, when the longer delay has passed",
			cmp.Or(f.File.PurgeDelay, "0s"), until.Format(time.DateTime+" UTC")))
	}
	return err
}

// earlierPolicies are keyed as policies are.
const earlierPolicies = kv.Table[[]model.EarlierPolicy]("earlier_policy")

// delayChange keeps a replaced policy in force for purge_delay, if next could let more history go. A table with no
// policy has one with nothing but its Table. Deleting a policy counts, since a parent's may then decide.
func delayChange(tx *kv.Tx, source string, old, next model.Policy, deleted bool, author string) error {
	key := policyKey(source, next.Name())
	earlier, err := earlierPolicies.Lookup(tx, key)
	if err != nil {
		return err
	}
	earlier = slices.DeleteFunc(earlier, func(e model.EarlierPolicy) bool { return !e.Until.After(time.Now()) })
	until, delayed, err := delayEnd(tx)
	if err != nil {
		return err
	}
	if old.Table = next.Table; delayed && (deleted || next.Loosening(old) != "") {
		earlier = append(earlier, model.EarlierPolicy{Policy: old, Until: until, ChangedBy: author})
	}
	if !deleted {
		// A change that has been undone is pending no more. Making it again starts the delay again.
		earlier = slices.DeleteFunc(earlier, func(e model.EarlierPolicy) bool { return next.Loosening(e.Policy) == "" })
	}
	if len(earlier) == 0 {
		earlierPolicies.Delete(tx, key)
	} else {
		earlierPolicies.Put(tx, key, earlier)
	}
	return nil
}

// addGovernance gives a spec the source's holds and what purge_delay keeps in force.
func addGovernance(r kv.Reader, spec *model.Spec) (err error) {
	if spec.Holds, err = Holds(r, spec.Source.Name); err != nil {
		return err
	}
	items, err := earlierPolicies.List(r, spec.Source.Name+"/")
	if err != nil {
		return err
	}
	for _, item := range items {
		spec.Earlier = append(spec.Earlier, item.Value...)
	}
	d, err := delays.Lookup(r, "")
	spec.ShorterDelayAt = d.Until
	return err
}
