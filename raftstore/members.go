package raftstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

// names holds each member's name by its id, so that a node that is down can still be named.
const names = kv.Table[string]("node")

// members lists the nodes of Raft's latest configuration, without their names.
func (s *Store) members() []model.Node {
	servers := s.raft.GetConfiguration().Configuration().Servers
	nodes := make([]model.Node, len(servers))
	for i, server := range servers {
		nodes[i] = model.Node{ID: string(server.ID), Address: string(server.Address), Voter: server.Suffrage == raft.Voter}
	}
	return nodes
}

func (s *Store) voters() []model.Node {
	return slices.DeleteFunc(s.members(), func(n model.Node) bool { return !n.Voter })
}

func (s *Store) member(id string) (model.Node, bool) {
	for _, node := range s.members() {
		if node.ID == id {
			return node, true
		}
	}
	return model.Node{}, false
}

// Voting reports whether this node has joined, caught up and been given its vote.
func (s *Store) Voting() bool {
	self, _ := s.member(s.ID())
	return self.Voter
}

type polledNode struct {
	model.Node
	said greeting
}

// pollMembers greets every member at once, and lists them by name. Only the leader's own poll gives a timeout for each.
func (s *Store) pollMembers(ctx context.Context, timeout func(id string) time.Duration) []polledNode {
	members := s.members()
	roll := make([]polledNode, len(members))
	var calls sync.WaitGroup
	for i, node := range members {
		calls.Go(func() {
			limit := callTimeout
			if timeout != nil {
				limit = timeout(node.ID)
			}
			ctx, cancel := context.WithTimeout(ctx, limit)
			defer cancel()
			said, err := s.greet(ctx, node, timeout != nil)
			if node.Name, node.Reachable = said.Name, err == nil; err != nil {
				stored, _ := names.Lookup(s.Local(), node.ID)
				node.Name = cmp.Or(stored, node.ID)
			}
			roll[i] = polledNode{node, said}
		})
	}
	calls.Wait()
	slices.SortFunc(roll, func(a, b polledNode) int { return cmp.Compare(a.Name, b.Name) })
	return roll
}

// Status lists the members as this node sees them. It needs no quorum, and leaves Sources empty.
func (s *Store) Status(ctx context.Context) model.Cluster {
	cluster := model.Cluster{Nodes: []model.Node{}}
	roll := s.pollMembers(ctx, nil)
	_, leader := s.raft.LeaderWithID()
	for _, node := range roll {
		if node.ID == string(leader) {
			cluster.Leader = node.Name
		}
		if node.Address == localAddress {
			node.Address = ""
		}
		cluster.Nodes = append(cluster.Nodes, node.Node)
	}
	return cluster
}

// joinRequest asks the leader to add a node, or to note a member's new address.
type joinRequest struct {
	Node model.Node `json:"node"`
	// Join is false for a change of address, so that a removed node does not let itself back in.
	Join bool `json:"join"`
}

// admit runs on the leader. A new node has no vote until it has caught up. It replaces a dead member
// of the same name or address, as when a node comes back with an empty disk.
func (s *Store) admit(ctx context.Context, a joinRequest) (struct{}, error) {
	s.changing.Lock()
	defer s.changing.Unlock()
	if _, known := s.member(a.Node.ID); !known && !a.Join {
		return struct{}{}, refusal("this node was removed from the cluster: run `pgstow cluster join` to bring it back")
	}
	for _, old := range s.pollMembers(ctx, nil) {
		if old.ID == a.Node.ID || old.Name != a.Node.Name && old.Address != a.Node.Address {
			continue
		}
		if old.Reachable {
			return struct{}{}, refusal(fmt.Sprintf("node %s at %s is up and has this node's name or address: give each node its own cluster.node and cluster.listen",
				old.Name, old.Address))
		}
		if err := s.drop(old.ID); err != nil {
			return struct{}{}, err
		}
	}
	// For a voter, this changes only the address.
	return struct{}{}, s.raft.AddNonvoter(raft.ServerID(a.Node.ID), raft.ServerAddress(a.Node.Address), 0, callTimeout).Error()
}

func (s *Store) drop(id string) error {
	return s.raft.RemoveServer(raft.ServerID(id), 0, callTimeout).Error()
}

// Remove takes a node out of the cluster, by name. Its sources move to the others.
func (s *Store) Remove(ctx context.Context, name string) error {
	roll := s.pollMembers(ctx, nil)
	at := slices.IndexFunc(roll, func(node polledNode) bool { return node.Name == name })
	if at < 0 {
		return fmt.Errorf("the cluster has no node named %q: see `pgstow cluster status`", name)
	}
	return s.withLeader(ctx, func(ctx context.Context, leader string) error {
		_, err := onLeader(ctx, s, leader, "remove", roll[at].ID, s.remove)
		return err
	})
}

// remove runs on the leader. It refuses a change that would leave no quorum.
func (s *Store) remove(ctx context.Context, id string) (struct{}, error) {
	s.changing.Lock()
	defer s.changing.Unlock()
	ctx, cancel := context.WithTimeout(ctx, callTimeout/2) // The caller must not give up while a dead node is awaited.
	defer cancel()
	voters, up := 0, 0
	for _, node := range s.pollMembers(ctx, nil) {
		if node.Voter && node.ID != id {
			if voters++; node.Reachable {
				up++
			}
		}
	}
	if up <= voters/2 {
		return struct{}{}, refusal(fmt.Sprintf("only %d of the other %d voters are up, which is no quorum: "+
			"start or remove the nodes that are down first, and keep at least one", up, voters))
	}
	return struct{}{}, s.drop(id)
}

// Led reports whether this node knows of a leader.
func (s *Store) Led() bool {
	_, leader := s.raft.LeaderWithID()
	return leader != ""
}
