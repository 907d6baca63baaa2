package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/cli"
	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/core/model"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show each table's state, lag, rows and executions, and the WAL held",
		Args:  cobra.NoArgs,
	}
	source := cmd.Flags().String("source", "", "only the source of this `name`")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		view, err := in.sources(ctx, *source)
		if err != nil {
			return err
		}
		all := daemon.Status(ctx, view.Specs)
		err = report(cmd, map[string][]model.SourceStatus{"sources": all}, func(w io.Writer) { cli.Status(w, all) })
		for _, status := range all {
			if status.Error != "" {
				err = errors.Join(err, fmt.Errorf("source %s: %s", status.Source, status.Error))
			}
		}
		return err
	})
	return cmd
}
