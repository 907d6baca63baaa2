// Command pgstow keeps a PostgreSQL database small without losing its history.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/daemon"
)

// The exit codes other than success.
const (
	exitFailed  = 1
	exitRefused = 2
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the process at once.
	os.Exit(execute(ctx, rootCommand()))
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "pgstow",
		Short: "Keep a PostgreSQL database small without losing its history",
		Long: "pgstow mirrors tables into an archive database, removes aged rows from the source once the archive\n" +
			"provably holds them, and serves the history.\n\n" +
			"Exit codes: 0 done; 1 failed, or verify found a difference; 2 refused, with nothing changed.",
		Version:       buildFacts().Version,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.PersistentFlags().StringP("config", "c", "pgstow.yaml", "the configuration `file`")
	root.PersistentFlags().Bool("json", false, "print the result as JSON")
	root.AddCommand(
		initCommand(), checkCommand(), onceCommand(), runCommand(), statusCommand(), verifyCommand(), restoreCommand(), reclaimCommand(),
		holdCommand(), eraseCommand(),
		linkCommand(), rebuildManifestCommand(),
		teardownCommand(), acceptCommand(), clusterCommand(), resetAdminCommand(), demoCommand(), versionCommand(),
	)
	return root
}

// execute runs a command and gives its exit code. An error before the command began is one of usage.
func execute(ctx context.Context, root *cobra.Command) int {
	began := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := cmd.ValidateRequiredFlags()
		began = err == nil
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		err = errors.New("interrupted; nothing is lost, and the next run goes on from here")
	}
	fmt.Fprintln(root.ErrOrStderr(), "pgstow:", err)
	if !began {
		fmt.Fprintf(root.ErrOrStderr(), "See `%s --help`.\n", cmd.CommandPath())
	}
	if _, refused := errors.AsType[daemon.RefusalError](err); refused || !began {
		return exitRefused
	}
	return exitFailed
}
