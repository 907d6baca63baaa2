// Package raftstore replicates pgstow's sources, policies, users and roles with Raft. One node is a
// complete cluster of one, and opens no port.
package raftstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/raftstore/internal/wire"
)

// Options configure one node.
type Options struct {
	// Dir is the data directory. It is made if absent.
	Dir string
	// Name is the node's name. Default: local.
	Name string
	// Listen is the address for traffic between nodes. Without it the node is a cluster of one.
	Listen string
	// Advertise is the address at which others reach this node. Default: its entry in Peers, or else Listen.
	Advertise string
	// Peers are the founding nodes, or any members of the cluster to join.
	Peers []string
	// Secret authenticates and encrypts traffic between nodes.
	Secret string
	// Lead is called on the leader a few times a second, with the voters that are up. Optional.
	Lead func(ctx context.Context, s *Store, up []model.Node) error
	// Log defaults to none.
	Log *slog.Logger
}

const (
	heartbeat = 600 * time.Millisecond
	// patience outlasts an election; callTimeout bounds one call to a node that may be frozen.
	patience    = 5 * time.Second
	callTimeout = 1500 * time.Millisecond
	// snapshotEvery log entries, the log is compacted down to that many.
	snapshotEvery = 1024
	localAddress  = "local"
)

// Store is one node. It is safe for concurrent use.
type Store struct {
	options Options
	log     *slog.Logger
	disk    *disk
	fsm     *fsm
	raft    *raft.Raft

	port    *wire.Port
	network *raft.NetworkTransport
	server  *http.Server
	client  *http.Client

	address atomic.Pointer[string]
	// readyTerm is the last term in which this node, as leader, applied all earlier entries.
	readyTerm atomic.Uint64
	// ledAt is when a leader was last known; synced, whether a Read has ever succeeded.
	ledAt  atomic.Pointer[time.Time]
	synced atomic.Bool
	// leaving tells the leader that this node is stopping; left is signalled once it has heard.
	leaving atomic.Bool
	left    chan struct{}
	// changing admits one change of membership at a time.
	changing sync.Mutex
	warned   sync.Map

	stop    context.CancelFunc
	stopped chan struct{}
	close   func() error
}

var _ kv.Store = (*Store)(nil)

// Open starts a node. A cluster of one is usable within milliseconds; a member of a larger cluster
// founds or joins it in the background, and fails with kv.ErrNoQuorum until then.
func Open(options Options) (*Store, error) {
	options.Name = cmp.Or(options.Name, "local")
	d, err := openDisk(options.Dir)
	if err != nil {
		return nil, err
	}
	s := &Store{
		options: options, log: cmp.Or(options.Log, slog.New(slog.DiscardHandler)), disk: d, fsm: newFSM(),
		left: make(chan struct{}, 1), stopped: make(chan struct{}),
	}
	s.address.Store(new(options.firstAddress()))
	s.ledAt.Store(new(time.Now()))
	if err := s.start(); err != nil {
		return nil, errors.Join(err, s.release())
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop, s.close = stop, sync.OnceValue(s.shutDown)
	go s.runBackground(ctx)
	return s, nil
}

func (s *Store) start() error {
	transport, err := s.transport()
	if err != nil {
		return err
	}
	config := raft.DefaultConfig()
	config.LocalID = raft.ServerID(s.ID())
	config.Logger = raftLogger(s.log)
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = heartbeat, heartbeat, heartbeat*5/6
	config.CommitTimeout = 25 * time.Millisecond
	config.SnapshotInterval, config.SnapshotThreshold, config.TrailingLogs = 30*time.Second, snapshotEvery, snapshotEvery
	config.ShutdownOnRemove = false
	err = catchPanics(func() (err error) {
		s.raft, err = raft.NewRaft(config, s.fsm, s.disk.logs, s.disk.logs, s.disk.snapshots, transport)
		return err
	})
	if err != nil {
		// Raft does not say which snapshot it could not read, or why.
		return fmt.Errorf("open the store in %s: %w", s.options.Dir, cmp.Or(s.disk.restoreSnapshot(newFSM()), err))
	}
	switch members := len(s.members()); {
	case s.port != nil:
		s.serveCalls()
	case members > 1:
		return fmt.Errorf("%s belongs to a cluster of %d nodes: put the cluster block back in the configuration, "+
			"or run `pgstow cluster recover` if the others are gone for good", s.options.Dir, members)
	case members == 0:
		return s.found()
	}
	return s.electIfAlone()
}

func (s *Store) transport() (raft.Transport, error) {
	if s.options.Listen == "" {
		_, transport := raft.NewInmemTransport(localAddress)
		return transport, nil
	}
	var err error
	if s.port, err = wire.Listen(s.options.Listen, s.options.Secret, s.ID(), s.ClusterID, s.log); err != nil {
		return nil, err
	}
	// One call at a time turns Raft's pipelining off. After a refused append, its pipeline can wait for ever for a
	// reader that has left, which stops replication to that node and hangs Close.
	s.network = raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: s.port.Raft, MaxPool: 2, MaxRPCsInFlight: 1, Timeout: 2 * time.Second, Logger: raftLogger(s.log),
	})
	return s.network, nil
}

// found makes this node a cluster of one, which others may then join.
func (s *Store) found() error {
	if err := s.disk.setCluster(newID(), kv.NewKey()); err != nil {
		return err
	}
	self := raft.Server{ID: raft.ServerID(s.ID()), Address: raft.ServerAddress(*s.address.Load())}
	if err := s.raft.BootstrapCluster(raft.Configuration{Servers: []raft.Server{self}}).Error(); err != nil {
		return fmt.Errorf("found the store: %w", err)
	}
	return s.electIfAlone()
}

// electIfAlone spares a sole voter the wait for a leader that cannot exist: Raft restarts its
// timer at zero when the heartbeat timeout is shortened.
func (s *Store) electIfAlone() error {
	if voters := s.voters(); len(voters) != 1 || voters[0].ID != s.ID() {
		return nil
	}
	config := s.raft.ReloadableConfig()
	config.HeartbeatTimeout -= time.Millisecond
	return s.raft.ReloadConfig(config)
}

// ID identifies this node for as long as its data directory lasts.
func (s *Store) ID() string { return s.disk.identity().Node }

// ClusterID is fixed when a cluster is founded, and new after Restore. It is empty until the node has joined.
func (s *Store) ClusterID() string { return s.disk.identity().Cluster }

// Stats are Raft's own counters, such as state, term and commit_index.
func (s *Store) Stats() map[string]string { return s.raft.Stats() }

// Close hands over leadership, lets the leader know that this node's sources must move, and stops.
func (s *Store) Close() error { return s.close() }

func (s *Store) shutDown() error {
	s.stop()
	<-s.stopped
	if len(s.voters()) > 1 {
		s.handOver()
	}
	if s.raft.AppliedIndex() > s.disk.snapshotIndex()+snapshotEvery/4 {
		// A short-lived process never reaches Raft's own snapshot timer.
		if err := s.raft.Snapshot().Error(); err != nil {
			s.log.Warn("the store's log was not compacted", "error", err)
		}
	}
	return s.release()
}

func (s *Store) handOver() {
	s.leaving.Store(true)
	if s.raft.State() == raft.Leader {
		if err := s.raft.LeadershipTransfer().Error(); err != nil {
			s.log.Warn("no node took over as leader", "error", err)
			return
		}
	}
	select {
	case <-s.left:
	case <-time.After(callTimeout):
	}
}

func (s *Store) release() error {
	var errs []error
	if s.server != nil {
		errs = append(errs, s.server.Close())
		s.client.CloseIdleConnections()
	}
	if s.raft != nil {
		errs = append(errs, s.raft.Shutdown().Error())
	}
	if s.port != nil {
		errs = append(errs, s.network.Close(), s.port.Close())
		s.network.CloseStreams() // Close leaves the pooled connections open.
	}
	return errors.Join(append(errs, s.disk.logs.Close())...)
}
