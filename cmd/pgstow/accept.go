package main

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/engine/worker"
)

func acceptCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "accept --source NAME --yes",
		Short: "Let removal go on after a source or an archive was restored or replaced",
		Long:  "Resume removal, which pgstow stops when a database has gone back in time.\n`pgstow status` says what happened, and what may be missing.",
		Args:  cobra.NoArgs,
	}
	source := cmd.Flags().String("source", "", "the source's `name`")
	yes := cmd.Flags().Bool("yes", false, "confirm")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		spec, err := in.source(ctx, *source)
		if err = cmp.Or(err, confirmed(*yes, "accepts both databases of "+*source+" as they are now")); err != nil {
			return err
		}
		if err := worker.Accept(ctx, spec); err != nil {
			return err
		}
		return say(cmd, "Accepted: removal from %s may go on.", *source)
	})
	return cmd
}
