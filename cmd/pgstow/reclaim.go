package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/core/model"
)

func reclaimCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reclaim --table TABLE",
		Short: "Return a table's free space to the operating system, while it stays in use",
		Long: "Move rows from the end of the table into its free space by updates that change no value, vacuum it, and rebuild\n" +
			"its indexes concurrently; then do the same for its mirror in the archive. Stop it at any time: the next run goes on.",
		Example: "  pgstow reclaim --table orders --dry-run",
		Args:    cobra.NoArgs,
	}
	job := model.Execution{Kind: model.KindReclaim}
	source := cmd.Flags().String("source", "", "the `name` of the table's source, where several have such a table")
	table := cmd.Flags().String("table", "", "the mirrored `table`")
	cmd.Flags().BoolVar(&job.DryRun, "dry-run", false, "estimate the gain and the room that it needs, and change nothing")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		if *table == "" {
			return daemon.Refuse("name the table with --table")
		}
		done, err := in.executeOn(ctx, *source, *table, job)
		return reportExecutions(cmd, done, err)
	})
	return cmd
}
