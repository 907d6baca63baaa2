package main

import (
	"context"

	"github.com/spf13/cobra"
)

func onceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "once",
		Short: "Mirror, catch up, remove and purge, then exit",
		Long: "Run every policy once, for cron and for trials. Between runs the replication slot keeps WAL on the\n" +
			"source, so end a trial with `pgstow teardown`.",
		Args: cobra.NoArgs,
	}
	dry := cmd.Flags().Bool("dry-run", false, "count what would go, and change nothing")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		run := in.Once
		if *dry {
			run = in.DryRun
		}
		done, err := run(ctx)
		return reportExecutions(cmd, done, err)
	})
	return cmd
}
