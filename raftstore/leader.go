package raftstore

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
)

const (
	tick = 250 * time.Millisecond
	// A node that is silent for deadAfter loses its sources. A poll waits that long, and at least shortestPoll.
	deadAfter    = 1500 * time.Millisecond
	shortestPoll = 400 * time.Millisecond
	// closeEnough is how many entries a new node may lag and still be given its vote.
	closeEnough = 16
)

// runBackground joins the cluster if need be, and does the leader's duties while this node leads.
func (s *Store) runBackground(ctx context.Context) {
	defer close(s.stopped)
	var leader raft.ServerID
	heard := map[string]time.Time{}
	for ctx.Err() == nil {
		led := string(leader) == s.ID()
		if leader = s.noteLeader(leader); led && string(leader) != s.ID() {
			clear(heard)
		}
		if s.port != nil {
			s.report(ctx, "this node is not in its cluster yet", s.joinStep(ctx))
		}
		if string(leader) == s.ID() {
			s.report(ctx, "the leader could not finish its round", s.lead(ctx, heard))
		} else if leader != "" {
			// Should this node take over, the old leader's silence counts from its last heartbeat.
			heard = map[string]time.Time{string(leader): s.raft.LastContact()}
		}
		_ = retry.Sleep(ctx, tick) // The loop's condition sees the end.
	}
}

func (s *Store) report(ctx context.Context, message string, err error) {
	if err != nil && ctx.Err() == nil {
		s.warnOnce(message, err)
	}
}

func (s *Store) noteLeader(before raft.ServerID) raft.ServerID {
	_, leader := s.raft.LeaderWithID()
	if leader != "" {
		s.ledAt.Store(new(time.Now()))
	}
	switch node, _ := s.member(string(leader)); {
	case leader == before || s.port == nil:
	case leader == "":
		s.log.Warn("the cluster has no leader; nothing is removed or purged until it has")
	default:
		s.warned.Clear()
		s.log.Info("the cluster has a leader", "address", node.Address, "this_node", node.ID == s.ID())
	}
	return leader
}

// lead polls every member, promotes the nodes that have caught up, and tells Options.Lead who is up.
// A node that this leader has not heard from yet counts as up until deadAfter has passed.
func (s *Store) lead(ctx context.Context, heard map[string]time.Time) error {
	started, applied := time.Now(), s.raft.AppliedIndex()
	roll := s.pollMembers(ctx, func(id string) time.Duration {
		if last, known := heard[id]; known {
			return max(deadAfter-time.Since(last), shortestPoll)
		}
		return deadAfter
	})
	var up []model.Node
	var errs []error
	for _, node := range roll {
		if _, known := heard[node.ID]; !known {
			heard[node.ID] = started
		}
		if node.Reachable {
			heard[node.ID] = time.Now() // Not started: the wait for a frozen node must not count against the others.
		}
		if node.said.Leaving {
			heard[node.ID] = time.Time{}
		}
		if node.Voter && (node.Reachable && !node.said.Leaving || time.Since(heard[node.ID]) < deadAfter) {
			up = append(up, node.Node)
		}
		if !node.Voter && node.Reachable && node.said.Applied > 0 && node.said.Applied+closeEnough >= applied {
			errs = append(errs, s.promote(node.Node))
		}
	}
	if s.raft.State() != raft.Leader {
		return nil
	}
	errs = append(errs, s.Update(ctx, func(tx *kv.Tx) error { return recordNames(tx, roll) }))
	if s.options.Lead != nil {
		errs = append(errs, s.options.Lead(ctx, s, up))
	}
	return errors.Join(errs...)
}

func (s *Store) promote(node model.Node) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	if _, still := s.member(node.ID); !still {
		return nil
	}
	s.log.Info("a node has caught up and now votes", "node", node.Name)
	return s.raft.AddVoter(raft.ServerID(node.ID), raft.ServerAddress(node.Address), 0, callTimeout).Error()
}

func recordNames(tx *kv.Tx, roll []polledNode) error {
	for _, node := range roll {
		if node.Reachable {
			names.Put(tx, node.ID, node.Name)
		}
	}
	return nil
}
