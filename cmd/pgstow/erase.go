package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/cli"
	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
)

func eraseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "erase --table TABLE --where SQL --yes",
		Short: "Take matching history, with its children, out of every place where pgstow keeps it",
		Long: "Erase matching rows from the archive, the object store and exports, and print a certificate. It cannot be undone.\n" +
			"The exit code is 1 if a matching row stays because it is still live on the source, or under a legal hold.",
		Example: `  pgstow erase --table orders --where "customer_id = 42" --dry-run`,
		Args:    cobra.NoArgs,
	}
	job := model.Execution{Kind: model.KindErase, Request: model.Request{Erase: &model.Erase{}}}
	source := cmd.Flags().String("source", "", "the `name` of the table's source, where several have such a table")
	table := cmd.Flags().String("table", "", "the archived `table`")
	cmd.Flags().StringVar(&job.Erase.Where, "where", "", "the `condition`, over the table's own columns, that picks the rows")
	cmd.Flags().StringVar(&job.Erase.Redoes, "redoes", "", "the `ID` of the erasure, undone by a restore of the archive, that this one repeats")
	cmd.Flags().BoolVar(&job.DryRun, "dry-run", false, "count the rows, and erase nothing")
	yes := cmd.Flags().Bool("yes", false, "confirm")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		if strings.TrimSpace(job.Erase.Where) == "" {
			return daemon.Refuse("name the rows with --table and --where")
		}
		if err := model.CheckCondition(job.Erase.Where); err != nil {
			return daemon.Refuse("--where: %w", err)
		}
		if err := confirmed(*yes || job.DryRun, "erases history for good; --dry-run counts it first"); err != nil {
			return err
		}
		view, found, err := in.archivedTable(ctx, *source, *table)
		if err != nil {
			return err
		}
		job.Table = found.table.Table
		if err := worker.CheckCondition(ctx, found.spec, job.Table, model.Condition{SQL: job.Erase.Where}); err != nil {
			return asFlag(err)
		}
		done, err := in.Env.Execute(ctx, view, found.spec, []model.Execution{job})
		return reportErasure(cmd, done, err)
	})
	return cmd
}

func reportErasure(cmd *cobra.Command, done []model.Execution, failure error) error {
	err := reportExecutions(cmd, done, failure)
	for _, e := range done {
		if e.Certificate != nil && cmd.Flag("json").Value.String() != "true" {
			cli.Certificate(cmd.OutOrStdout(), *e.Certificate, e.DryRun)
		}
		if e.Status == model.Held {
			err = cmp.Or(err, fmt.Errorf("the erasure is not complete: %s", e.Error))
		}
	}
	return err
}
