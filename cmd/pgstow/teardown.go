package main

import (
	"cmp"
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/engine/worker"
)

func teardownCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "teardown --source NAME --yes",
		Short: "Drop a source's slot and publication; the archive stays",
		Args:  cobra.NoArgs,
	}
	source := cmd.Flags().String("source", "", "the source's `name`")
	yes := cmd.Flags().Bool("yes", false, "confirm")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		spec, err := in.source(ctx, *source)
		if err = cmp.Or(err, confirmed(*yes, "drops the replication slot and the publication of "+*source)); err != nil {
			return err
		}
		if err = worker.Teardown(ctx, spec); errors.Is(err, worker.ErrRunning) {
			return daemon.Refuse("%w: stop the daemon first, or use DELETE /api/v1/sources/%s", err, *source)
		} else if err != nil {
			return err
		}
		return say(cmd, "The slot and the publication of %s are gone, and its archive is kept. "+
			"Take the source out of the configuration, or the next run will mirror it again.", *source)
	})
	return cmd
}
