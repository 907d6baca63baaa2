package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/cli"
	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/core/model"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Check both databases and every policy; each finding names its fix",
		Args:  cobra.NoArgs,
	}
	quick := cmd.Flags().Bool("no-counts", false, "do not count the rows that are due")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		result, err := in.Check(ctx, !*quick)
		if err != nil {
			return err
		}
		return errors.Join(report(cmd, result, func(w io.Writer) { printCheck(w, result) }), verdict(result.Findings))
	})
	return cmd
}

func printCheck(w io.Writer, result daemon.Checked) {
	cli.Findings(w, result.Findings)
	if !result.Findings.Failed() {
		fmt.Fprintln(w, "The preflight passed.")
	}
	if len(result.Executions) > 0 {
		fmt.Fprintln(w, "\nDue now:")
		cli.Executions(w, result.Executions)
	}
}

func verdict(findings model.Findings) error {
	answered := slices.DeleteFunc(slices.Clone(findings), func(f model.Finding) bool { return f.Code == model.CodeUnreachable })
	switch {
	case answered.Failed():
		return daemon.Refuse("the preflight failed")
	case len(answered) < len(findings):
		return errors.New("the preflight could not finish: a database is unreachable")
	}
	return nil
}
