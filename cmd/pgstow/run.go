package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/control/config"
)

func runCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "run",
		Short: "Run the daemon: mirror, schedules, API and console",
		Long:  "Run the daemon until SIGTERM or Ctrl-C. SIGHUP reads the file's sources and policies again.",
		Args:  cobra.NoArgs,
		RunE:  configured(func(ctx context.Context, in invocation) error { return in.Env.Run(ctx, reloads(ctx, in)) }),
	}
}

// reloads delivers the configuration anew at each SIGHUP, if it can be read.
func reloads(ctx context.Context, in invocation) <-chan *config.Config {
	hangups, files := make(chan os.Signal, 1), make(chan *config.Config)
	signal.Notify(hangups, syscall.SIGHUP)
	go func() {
		for range hangups {
			file, err := config.Load(configPath(in.Command))
			if err != nil {
				in.Log.Error("the configuration was not reloaded", "error", err)
				continue
			}
			select {
			case files <- file:
			case <-ctx.Done():
				return
			}
		}
	}()
	return files
}
