package raftstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/pgstow/pgstow/internal/core/model"
)

// firstAddress is empty where only the peers can tell which of them this node is.
func (o Options) firstAddress() string {
	host, _, _ := net.SplitHostPort(o.Listen)
	switch {
	case o.Listen == "":
		return localAddress
	case o.Advertise != "":
		return o.Advertise
	case host == "" || net.ParseIP(host).IsUnspecified():
		return ""
	}
	return o.Listen
}

type peer struct {
	address string
	said    greeting
	err     error
}

func (s *Store) askPeers(ctx context.Context, addresses []string, q question) []peer {
	peers := make([]peer, len(addresses))
	var calls sync.WaitGroup
	for i, address := range addresses {
		calls.Go(func() {
			said, err := call[greeting](ctx, s, address, "hello", q)
			peers[i] = peer{address, said, err}
		})
	}
	calls.Wait()
	for _, p := range peers {
		if p.said.ID == s.ID() && *s.address.Load() == "" {
			s.address.Store(&p.address)
		}
	}
	return peers
}

// joinStep takes one step toward being a member at the right address.
func (s *Store) joinStep(ctx context.Context) error {
	requestPath := filepath.Join(s.disk.path, joinFile)
	request, err := os.ReadFile(requestPath)
	asked := err == nil
	self, listed := s.member(s.ID())
	fresh := len(s.members()) == 0
	if !asked && !fresh && (!listed || self.Address == *s.address.Load()) {
		return s.warnOfOtherClusters(ctx)
	}
	addresses := append(strings.Fields(string(request)), s.options.Peers...)
	for _, node := range s.members() {
		if node.Address != localAddress {
			addresses = append(addresses, node.Address)
		}
	}
	slices.Sort(addresses)
	peers := s.askPeers(ctx, slices.Compact(addresses), question{Key: s.ClusterID() == ""})
	switch address := *s.address.Load(); {
	case address == "":
		return errors.New("cluster.listen names no host, and none of cluster.peers is this node: set cluster.advertise")
	case fresh && !asked && s.mayFound(peers):
		return s.found()
	case s.raft.State() == raft.Leader:
		err = s.raft.AddVoter(raft.ServerID(s.ID()), raft.ServerAddress(address), 0, callTimeout).Error()
	default:
		err = s.askToJoin(ctx, peers, fresh || asked)
	}
	if err == nil && asked {
		return os.Remove(requestPath)
	}
	return err
}

// mayFound lets the first of the peers found the cluster, once all have answered that they have none.
// A majority would not do: the silent one may be a single node that is about to grow, with its data.
func (s *Store) mayFound(peers []peer) bool {
	taken := func(p peer) bool { return p.err != nil || p.said.ID != s.ID() && p.said.Cluster != "" }
	return len(peers) == 0 || peers[0].said.ID == s.ID() && !slices.ContainsFunc(peers, taken)
}

func (s *Store) askToJoin(ctx context.Context, peers []peer, join bool) error {
	var silent []error
	for _, p := range peers {
		if p.err != nil {
			silent = append(silent, fmt.Errorf("waiting for %s: %w", p.address, p.err))
		}
		if p.said.Leader == "" || p.said.Leader == localAddress || p.said.Cluster != cmp.Or(s.ClusterID(), p.said.Cluster) {
			continue
		}
		if s.ClusterID() == "" {
			if err := s.disk.setCluster(p.said.Cluster, p.said.Key); err != nil {
				return err
			}
		}
		self := model.Node{ID: s.ID(), Name: s.options.Name, Address: *s.address.Load()}
		_, err := call[struct{}](ctx, s, p.said.Leader, "admit", joinRequest{self, join})
		return err
	}
	return cmp.Or(errors.Join(silent...), errors.New("no peer knows of a leader"))
}

// warnOfOtherClusters warns of a peer with a store of its own, which would otherwise look like a slow starter.
func (s *Store) warnOfOtherClusters(ctx context.Context) error {
	members := s.members()
	if s.raft.State() != raft.Leader || len(members) >= len(s.options.Peers) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, tick)
	defer cancel()
	for _, p := range s.askPeers(ctx, s.options.Peers, question{}) {
		if p.said.Cluster != "" && p.said.Cluster != s.ClusterID() {
			s.warnOnce("a peer has a store of its own", fmt.Errorf(
				"%s is not in this node's cluster: stop the one whose store should go, and run `pgstow cluster join --discard` on it", p.address))
		}
	}
	return nil
}
