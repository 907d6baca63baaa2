package raftstore

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/pgstow/pgstow/internal/control/kv"
)

// view is the state machine at one moment. changed is closed when the next view replaces it.
type view struct {
	state   *kv.State
	changed chan struct{}
	// err halts the node: skipping an entry that it cannot read would part it from the others.
	err error
}

type fsm struct{ view atomic.Pointer[view] }

func newFSM() *fsm {
	f := new(fsm)
	f.view.Store(&view{state: kv.Empty(), changed: make(chan struct{})})
	return f
}

func (f *fsm) publish(state *kv.State, err error) {
	close(f.view.Swap(&view{state, make(chan struct{}), err}).changed)
}

// Apply answers whether the command committed.
func (f *fsm) Apply(entry *raft.Log) any {
	now := f.view.Load()
	var command kv.Command
	if err := cmp.Or(now.err, json.Unmarshal(entry.Data, &command), kv.CheckFormat(command.Format)); err != nil {
		f.publish(now.state, cmp.Or(now.err, fmt.Errorf("entry %d of the store's log: %w", entry.Index, err)))
		return false
	}
	next, committed := now.state.Apply(entry.Index, command)
	f.publish(next, nil)
	return committed
}

func (f *fsm) Snapshot() (raft.FSMSnapshot, error) {
	now := f.view.Load()
	return snapshot{now.state}, now.err
}

func (f *fsm) Restore(source io.ReadCloser) error {
	state, err := kv.Decode(source)
	if err != nil {
		err = fmt.Errorf("the store's snapshot: %w", err)
		state = f.view.Load().state
	}
	f.publish(state, err)
	return err
}

type snapshot struct{ state *kv.State }

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if err := s.state.Encode(sink); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}
