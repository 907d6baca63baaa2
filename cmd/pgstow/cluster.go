package main

import (
	"context"
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/cli"
	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/raftstore"
)

func clusterCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cluster",
		Short: "Membership, backup and recovery of the store",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(clusterStatusCommand(), joinCommand(), removeCommand(), backupCommand(), clusterRestoreCommand(), recoverCommand())
	return cmd
}

func clusterStatusCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "status",
		Short: "List the nodes, the leader, and the sources that each owns",
		Args:  cobra.NoArgs,
		RunE: configured(func(ctx context.Context, in invocation) error {
			cluster, err := in.ClusterStatus(ctx)
			if err != nil {
				return err
			}
			if err = report(in.Command, cluster, func(w io.Writer) { cli.Cluster(w, cluster) }); cluster.Leader == "" {
				return errors.New("the cluster has no leader")
			}
			return err
		}),
	}
}

func joinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "join [ADDRESS...]",
		Short: "Make this node a member, through its peers or the given members",
		Long: "Make this node ask to join: at once if it is running, else when it starts. A node with an empty\n" +
			"data_dir joins its cluster.peers without this command; a node that was removed needs it.",
	}
	discard := cmd.Flags().Bool("discard", false, "first set aside this stopped node's own store, as after another node was recovered")
	cmd.RunE = configured(func(_ context.Context, in invocation) error {
		addresses := cmd.Flags().Args()
		if in.Config.Cluster == nil || len(addresses)+len(in.Config.Cluster.Peers) == 0 {
			return daemon.Refuse("joining needs a cluster block in the configuration, and a member's address: here, or in cluster.peers")
		}
		for _, address := range addresses {
			if err := config.CheckAddress(address); err != nil {
				return daemon.RefusalError{Err: err}
			}
		}
		if *discard {
			if err := in.setAside(raftstore.Discard(in.Config.DataDir)); err != nil {
				return err
			}
		}
		if err := raftstore.RequestJoin(in.Config.DataDir, addresses); err != nil {
			return err
		}
		return say(cmd, "Node %s asks to join as soon as it runs. Follow it with `pgstow cluster status`.", in.Config.Cluster.Node)
	})
	return cmd
}

func removeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "remove NODE",
		Short: "Take a node out of the cluster; its sources move to the others",
		Args:  cobra.ExactArgs(1),
		RunE: configured(func(ctx context.Context, in invocation) error {
			if err := in.RemoveNode(ctx, in.Flags().Arg(0)); err != nil {
				return err
			}
			return say(in.Command, "Node %s is no longer a member. Stop it, and take it out of cluster.peers.", in.Flags().Arg(0))
		}),
	}
}
