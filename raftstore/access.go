package raftstore

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/retry"
)

var (
	// conflictRetries paces a transaction whose reads were out of date; leaderRetries, the search for a leader.
	conflictRetries = retry.Schedule{First: 500 * time.Microsecond, Longest: 64 * time.Millisecond}
	leaderRetries   = retry.Schedule{First: time.Millisecond, Longest: 50 * time.Millisecond}
)

// Changed is closed by the next change. Take it before reading, so as to miss none.
func (s *Store) Changed() <-chan struct{} { return s.fsm.view.Load().changed }

// Local is the state that this node has applied. It may be behind, most of all before the first Read.
func (s *Store) Local() *kv.State { return s.fsm.view.Load().state.WithKey(s.disk.identity().key) }

// Read returns a state that holds every change acknowledged before the call, on any node.
func (s *Store) Read(ctx context.Context) (*kv.State, error) {
	err := s.withLeader(ctx, func(ctx context.Context, leader string) error {
		index, err := onLeader(ctx, s, leader, "read", struct{}{}, s.readIndex)
		if err != nil {
			return err
		}
		return s.applied(ctx, index)
	})
	if err != nil {
		return nil, err
	}
	s.synced.Store(true)
	return s.Local(), nil
}

// Recent is Read, but without a quorum it falls back on the last state that this node saw. A node
// that has had no quorum since it started has none: its snapshot may hold rights long since revoked.
func (s *Store) Recent(ctx context.Context) (*kv.State, error) {
	state, err := s.Read(ctx)
	if errors.Is(err, kv.ErrNoQuorum) && s.synced.Load() {
		return s.Local().AsStale(), nil
	}
	return state, err
}

// Update runs change on a fresh state and commits its writes atomically. If what it read has
// changed meanwhile it runs again, so it must be quick and have no other effects.
func (s *Store) Update(ctx context.Context, change func(*kv.Tx) error) error {
	id := newID()
	for pauses := conflictRetries.Pauses(); ; {
		state, err := s.Read(ctx)
		if err != nil {
			return err
		}
		tx := state.Begin()
		if err := change(tx); err != nil {
			return err
		}
		command, err := tx.Command(id)
		if err != nil || len(command.Writes) == 0 {
			return err
		}
		if committed, err := s.propose(ctx, command); committed || err != nil {
			return err
		}
		if err := retry.Sleep(ctx, pauses.NextBackOff()); err != nil {
			return err
		}
	}
}

// propose sends a command until a leader answers. Its id makes a second arrival harmless.
func (s *Store) propose(ctx context.Context, command kv.Command) (committed bool, err error) {
	data, err := json.Marshal(command)
	if err != nil {
		return false, err
	}
	err = s.withLeader(ctx, func(ctx context.Context, leader string) (err error) {
		committed, err = onLeader(ctx, s, leader, "apply", json.RawMessage(data), s.apply)
		return err
	})
	return committed, err
}

// refusal is a leader's final answer, as opposed to a failure to reach one.
type refusal string

func (r refusal) Error() string { return string(r) }

// withLeader repeats try, given the leader's id, for as long as an election may take. Once the
// cluster has been without a leader for longer than that, it fails at once.
func (s *Store) withLeader(ctx context.Context, try func(ctx context.Context, leader string) error) error {
	if len(s.members()) > 1 || s.ClusterID() == "" { // Alone, only a slow disk can delay a node.
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, patience, kv.ErrNoQuorum)
		defer cancel()
	}
	for pauses := leaderRetries.Pauses(); ; {
		if err := s.Err(); err != nil {
			return err
		}
		if _, leader := s.raft.LeaderWithID(); leader != "" {
			err := try(ctx, string(leader))
			if _, final := errors.AsType[refusal](err); err == nil || final {
				return err
			}
			s.log.Debug("the leader did not answer", "error", err)
		} else if s.raft.State() == raft.Shutdown || time.Since(*s.ledAt.Load()) > patience {
			return kv.ErrNoQuorum
		}
		if err := retry.Sleep(ctx, pauses.NextBackOff()); err != nil {
			return err
		}
	}
}

func (s *Store) applied(ctx context.Context, index uint64) error {
	for {
		now := s.fsm.view.Load()
		if now.err != nil || now.state.Index() >= index {
			return now.err
		}
		select {
		case <-now.changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func await(ctx context.Context, future raft.Future) error {
	done := make(chan error, 1)
	go func() { done <- future.Error() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// apply runs on the leader.
func (s *Store) apply(ctx context.Context, command json.RawMessage) (bool, error) {
	future := s.raft.Apply(command, callTimeout)
	if err := await(ctx, future); err != nil {
		return false, err
	}
	committed, _ := future.Response().(bool)
	return committed, nil
}

// readIndex runs on the leader. It names the last command that a linearizable read must see.
func (s *Store) readIndex(ctx context.Context, _ struct{}) (uint64, error) {
	term := s.raft.CurrentTerm()
	if s.readyTerm.Load() != term {
		if err := await(ctx, s.raft.Barrier(callTimeout)); err != nil {
			return 0, err
		}
		s.readyTerm.Store(term)
	}
	committed := s.raft.CommitIndex()
	if err := s.confirmTerm(ctx, term); err != nil {
		return 0, err
	}
	// A follower may already have shown a committed command that this node has yet to apply.
	applied := s.Local().Index()
	for index := committed; index > applied; index-- {
		var entry raft.Log
		if err := s.disk.logs.GetLog(index, &entry); errors.Is(err, raft.ErrLogNotFound) {
			break // It is in a snapshot, and so applied.
		} else if err != nil || entry.Type == raft.LogCommand {
			return index, err
		}
	}
	return max(applied, s.Local().Index()), nil
}

// confirmTerm proves that no later leader has been elected, by asking a majority for their terms.
// Raft's own VerifyLeader counts answers that were sent before it was called, which a leader
// waking from a long pause would find waiting in its sockets.
func (s *Store) confirmTerm(ctx context.Context, term uint64) error {
	voters := s.voters()
	agrees := make(chan bool, len(voters))
	for _, voter := range voters {
		go func() {
			// Cancelling the slowest call would cost its connection, so it may finish.
			reply, err := s.greet(context.WithoutCancel(ctx), voter, false)
			agrees <- err == nil && reply.Term <= term
		}()
	}
	yes := 0
	for range voters {
		if <-agrees {
			yes++
		}
		if yes > len(voters)/2 && s.raft.State() == raft.Leader && s.raft.CurrentTerm() == term {
			return nil
		}
	}
	return fmt.Errorf("%d of %d voters confirm this leader", yes, len(voters))
}

// Err is what halted this node: an entry of the log that it cannot read. Changed fires when it does.
func (s *Store) Err() error { return s.fsm.view.Load().err }
