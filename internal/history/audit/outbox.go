package audit

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
)

const (
	// MaxWaiting entries in the outbox make it Full.
	MaxWaiting = 50_000
	// maxParked keeps the entries of reads and refusals from filling the outbox.
	maxParked = 10_000
)

// staged is an entry in the outbox. It is sealed, since it may quote a filter's values.
type staged struct {
	Entry kv.Sealed `json:"entry"`
	// DraftUntil is set while the request runs. A draft that outlives it is all that a crash has left.
	DraftUntil time.Time `json:"draft_until,omitzero"`
}

// outbox is keyed by Entry.Key.
const outbox = kv.Table[staged]("audit_outbox")

// Stage makes an entry part of a transaction, so that both commit or neither. It replaces the entry's draft.
func Stage(tx *kv.Tx, e Entry) error { return StageDraft(tx, e, time.Time{}) }

// StageDraft is Stage for a request that has yet to finish. The draft stands if nothing replaces it by until.
func StageDraft(tx *kv.Tx, e Entry, until time.Time) error {
	if e = e.storable(); !until.IsZero() {
		e.Detail["unconfirmed"] = "the change was made, but its node stopped before it recorded the reply"
	}
	text, err := json.Marshal(e)
	if err != nil {
		return fmt.Errorf("write an audit entry: %w", err)
	}
	outbox.Put(tx, e.Key, staged{tx.Seal(string(text)), until})
	return nil
}

// Audited is a store whose every change commits together with an audit entry.
type Audited struct {
	kv.Store
	// Stage adds the entry to a transaction that has changed something.
	Stage func(context.Context, *kv.Tx) error
}

// Update runs change, and then Stage if change wrote anything.
func (a Audited) Update(ctx context.Context, change func(*kv.Tx) error) error {
	return a.Store.Update(ctx, func(tx *kv.Tx) error {
		if err := change(tx); err != nil || !tx.Wrote() {
			return err
		}
		return a.Stage(ctx, tx)
	})
}

// Full reports whether the archive has been down for so long that the outbox should take no more.
func (l *Log) Full() bool { return l.waiting.Load() >= MaxWaiting }

// readOutbox gives up to one batch of the entries that are ready, oldest first.
func readOutbox(state *kv.State) ([]Entry, error) {
	var ready []Entry
	for item, err := range outbox.All(state) {
		if err != nil {
			return nil, err
		}
		if item.Value.DraftUntil.After(time.Now()) {
			continue
		}
		text, err := state.Unseal(item.Value.Entry)
		if err != nil {
			return nil, err
		}
		e := Entry{Key: item.Key}
		if err := json.Unmarshal([]byte(text), &e); err != nil {
			return nil, fmt.Errorf("read audit entry %s in the store: %w", item.Key, err)
		}
		if ready = append(ready, e); len(ready) == batchSize {
			break
		}
	}
	return ready, nil
}
