package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/sandbox/demo"
)

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Archive a sample shop between two throwaway PostgreSQL servers",
		Long: "demo starts two PostgreSQL servers on loopback, loads a sample shop, runs the daemon and its console, and\n" +
			"verifies that no row was lost. It reads no configuration, and removes everything when it stops.\n" +
			"If PostgreSQL is not installed, it is fetched once into a cache, with micromamba or apt.",
		Args: cobra.NoArgs,
	}
	exit := cmd.Flags().Bool("exit", false, "stop once the result is verified")
	port := cmd.Flags().Uint16("port", 0, "the console's `port` (default: any free one)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		self, err := os.Executable()
		if err != nil {
			return err
		}
		return demo.Run(cmd.Context(), demo.Options{Binary: self, Port: int(*port), Exit: *exit, Out: cmd.OutOrStdout()})
	}
	return cmd
}
