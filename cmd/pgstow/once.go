package main

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/cli"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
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
	table := cmd.Flags().String("table", "", "serve only the policy of this `table`")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		run := in.Once
		if *dry {
			run = in.DryRun
		}
		done, err := run(ctx, func(specs []model.Spec) ([]model.Execution, error) { return chooseJobs(specs, *table) })
		return reportExecutions(cmd, done, err, cli.Summary)
	})
	return cmd
}

// chooseJobs lists the jobs of every policy, or of one table's if it is named.
func chooseJobs(specs []model.Spec, table string) (jobs []model.Execution, err error) {
	var policies []target
	for _, spec := range specs {
		jobs = append(jobs, worker.Jobs(spec)...)
		for _, p := range spec.Policies {
			policies = append(policies, target{spec, model.TableStatus{Table: p.Name().String()}})
		}
	}
	if table == "" {
		return jobs, nil
	}
	chosen, err := pickTable(policies, nil, table, "there is no policy for")
	return slices.DeleteFunc(jobs, func(e model.Execution) bool {
		return e.Source != chosen.spec.Source.Name || e.Table != chosen.table.Table
	}), err
}
