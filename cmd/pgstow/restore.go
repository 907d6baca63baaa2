package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/core/model"
)

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "restore --table TABLE --where SQL",
		Short:   "Copy archived rows, with their children, back to the source",
		Example: `  pgstow restore --table orders --where "customer_id = 42" --keep 90d`,
		Args:    cobra.NoArgs,
	}
	job := model.Execution{Kind: model.KindRestore, Request: model.Request{Restore: &model.Restore{}}}
	source := cmd.Flags().String("source", "", "the `name` of the table's source, where several have such a table")
	table := cmd.Flags().String("table", "", "the archived `table`")
	cmd.Flags().StringVar(&job.Restore.Where, "where", "", "the `condition` that picks the rows; true picks all")
	cmd.Flags().StringVar(&job.Restore.Into, "into", "", "fill this `table` on the source instead, creating it if need be")
	cmd.Flags().StringVar((*string)(&job.Restore.Keep), "keep", "30d", "the `age` for which the policy leaves the rows alone")
	cmd.Flags().BoolVar(&job.Restore.WithParents, "with-parents", false, "also bring back the archived rows that these reference")
	cmd.Flags().BoolVar(&job.DryRun, "dry-run", false, "try the restore on the source, and roll it back")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		if err := checkRestore(*table, *job.Restore); err != nil {
			return err
		}
		done, err := in.executeOn(ctx, *source, *table, job)
		if err == nil && len(done) == 1 && done[0].Status == model.Held {
			done[0].Status = model.Failed // The rows that were asked for did not come back.
		}
		return reportExecutions(cmd, done, err)
	})
	return cmd
}

func checkRestore(table string, r model.Restore) error {
	if table == "" || strings.TrimSpace(r.Where) == "" {
		return daemon.Refuse("name the rows with --table and --where; --where true picks all of them")
	}
	if err := model.CheckCondition(r.Where); err != nil {
		return daemon.Refuse("--where: %w", err)
	}
	if _, err := r.Keep.Span(); err != nil {
		return daemon.Refuse("--keep: %w", err)
	}
	if _, err := model.ParseTableName(r.Into); err != nil && r.Into != "" {
		return daemon.Refuse("--into: %w", err)
	}
	return nil
}
