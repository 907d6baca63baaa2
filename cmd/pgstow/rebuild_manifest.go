package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/internal/tier"
)

func rebuildManifestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rebuild-manifest --source NAME --yes",
		Short: "Take a lost or restored archive's tiered files back in from the object store",
		Long: "Find the source's Parquet files that the archive does not know, write each again under its manifest,\n" +
			"and delete the original. No other archive may still be using them.",
		Args: cobra.NoArgs,
	}
	var options worker.RebuildOptions
	source := cmd.Flags().String("source", "", "the source's `name`")
	table := cmd.Flags().String("table", "", "only this `table`")
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "count the files and their rows, and change nothing")
	cmd.Flags().BoolVar(&options.ForgetMissing, "forget-missing", false, "drop from the manifest the files that the store no longer has")
	yes := cmd.Flags().Bool("yes", false, "confirm")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		spec, err := in.source(ctx, *source)
		if err != nil {
			return err
		}
		if options.Table, err = model.ParseTableName(*table); err != nil && *table != "" {
			return daemon.Refuse("--table: %w", err)
		}
		if err := confirmed(*yes || options.DryRun, "takes over the files of "+*source+" from any other archive"); err != nil {
			return err
		}
		results, err := worker.RebuildManifest(ctx, spec, options)
		if errors.Is(err, worker.ErrRunning) {
			return daemon.Refuse("%w", err)
		} else if results == nil {
			return err
		}
		for _, r := range results {
			for _, problem := range r.Unreadable {
				err = errors.Join(err, errors.New(problem))
			}
		}
		return errors.Join(report(cmd, map[string][]tier.Rebuilt{"tables": results}, func(w io.Writer) { writeRebuilt(w, results, options.DryRun) }), err)
	})
	return cmd
}

func writeRebuilt(w io.Writer, results []tier.Rebuilt, dryRun bool) {
	for _, r := range results {
		fmt.Fprintf(w, "%s: %d files outside the manifest, with %d rows", r.Table, r.Files, r.Rows)
		if !dryRun {
			fmt.Fprintf(w, ", of which %d were taken in", r.Added)
		}
		fmt.Fprintf(w, "; %d files of the manifest not in the store.\n", len(r.Missing))
	}
}
