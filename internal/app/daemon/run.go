package daemon

import (
	"cmp"
	"context"
	"errors"
	"net"
	"os"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/api"
	"github.com/pgstow/pgstow/internal/app/metrics"
	"github.com/pgstow/pgstow/internal/control/alerts"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/raftstore"
)

// node is a running daemon.
type node struct {
	Env
	store      *raftstore.Store
	alerts     *alerts.Hub
	metrics    *metrics.Metrics
	watcher    *configWatcher
	supervisor *supervisor
}

// Run is the daemon. It applies each configuration that arrives on reloads, and stops cleanly when ctx ends.
func (e Env) Run(ctx context.Context, reloads <-chan *config.Config) (err error) {
	store, err := e.open(spread)
	if err != nil {
		return err
	}
	// The workers have stopped by now, so the leader may hand their sources on at once.
	defer func() { err = cmp.Or(err, store.Close()) }()
	defer e.serveSocket(store, true)()

	n := &node{Env: e, store: store, alerts: alerts.New(store, e.Config.Alerts, e.Log)}
	n.watcher = &configWatcher{node: n, tried: make(chan struct{})}
	n.supervisor = &supervisor{node: n, running: map[string]*runner{}}
	n.metrics = metrics.New(metrics.Options{Version: e.Version, Owned: n.supervisor.specs, Status: worker.Status, Raft: n.raftMetrics})
	server, listener, err := n.listen(ctx)
	if err != nil {
		return RefusalError{err}
	}
	e.Log.Info("pgstow is running", "version", e.Version, "listen", listener.Addr().String(), "data_dir", e.Config.DataDir)

	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return server.Serve(running, listener) })
	group.Go(func() error { return n.watcher.run(running, reloads) })
	group.Go(func() error { return n.supervisor.run(running) })
	n.alerts.Run(running)
	if err = group.Wait(); ctx.Err() != nil {
		e.Log.Info("pgstow has stopped")
		return nil
	}
	return err
}

func spread(ctx context.Context, store *raftstore.Store, up []model.Node) error {
	return store.Update(ctx, func(tx *kv.Tx) error { return registry.Spread(tx, up) })
}

func (n *node) listen(ctx context.Context) (*api.Server, net.Listener, error) {
	server, err := api.New(api.Options{
		Config: n.Config.Server, Store: n.store, Alerts: n.alerts, Log: n.Log, Version: n.Version,
		AdminPassword: os.Getenv("PGSTOW_ADMIN_PASSWORD"), DataDir: n.Config.DataDir,
		Cluster: func(ctx context.Context) (model.Cluster, error) { return describeCluster(ctx, n.store) },
		Ready:   n.ready, Metrics: n.metrics.Handler(), Observe: n.metrics.Observe,
	})
	if err != nil {
		return nil, nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", n.Config.Listen)
	if err != nil {
		return nil, nil, Refuse("%w: stop what is using that address, or set listen to another", err)
	}
	return server, listener, nil
}

// ready keeps a cluster's node in service whatever its sources do, since it also serves the others'.
func (n *node) ready() error {
	switch {
	case !n.store.Voting():
		return errors.New("this node is not a voting member of its cluster")
	case !n.supervisor.started.Load():
		return errors.New("the configuration is still being checked, or waits for a quorum")
	case !n.store.Led():
		return kv.ErrNoQuorum // It has had one, so it can serve reads.
	case n.Config.Cluster == nil && !n.supervisor.mirroring():
		return errors.New("no source is being mirrored: see `pgstow status`")
	}
	return nil
}

func (n *node) raftMetrics() metrics.Raft {
	stats := n.store.Stats()
	number := func(name string) uint64 {
		value, _ := strconv.ParseUint(stats[name], 10, 64) // Raft prints them itself.
		return value
	}
	voters := int(number("num_peers"))
	if n.store.Voting() {
		voters++
	}
	return metrics.Raft{
		IsLeader: stats["state"] == "Leader", HasLeader: n.store.Led(), Voters: voters,
		Term: number("term"), AppliedIndex: number("applied_index"),
	}
}
