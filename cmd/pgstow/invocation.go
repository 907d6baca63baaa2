package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/mattn/go-isatty"
	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/cli"
	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
)

// invocation is a command with its configuration loaded.
type invocation struct {
	daemon.Env
	*cobra.Command
}

func configPath(cmd *cobra.Command) string { return cmd.Flag("config").Value.String() }

// configured makes a command's body out of work that needs the configuration.
func configured(work func(ctx context.Context, in invocation) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, _ []string) error {
		file, err := config.Load(configPath(cmd))
		if err != nil {
			return daemon.RefusalError{Err: err}
		}
		env := daemon.Env{Config: file, Version: buildFacts().Version}
		env.Log, env.Progress = logging(cmd.ErrOrStderr(), file.Log)
		return work(cmd.Context(), invocation{env, cmd})
	}
}

func logging(w io.Writer, settings config.Log) (*slog.Logger, model.Progress) {
	level, _ := settings.Threshold() // Loading has checked it.
	options := &slog.HandlerOptions{Level: level}
	log := slog.New(slog.NewTextHandler(w, options))
	if settings.Format == "json" {
		log = slog.New(slog.NewJSONHandler(w, options))
	} else if file, ok := w.(*os.File); ok && isatty.IsTerminal(file.Fd()) && os.Getenv("TERM") != "dumb" {
		bars := &cli.Bars{Terminal: file}
		return slog.New(slog.NewTextHandler(bars, options)), bars
	}
	return log, cli.Lines{Log: log, Every: 5 * time.Second}
}

// report prints a result as JSON if that was asked for, and else as text.
func report[T any](cmd *cobra.Command, result T, text func(io.Writer)) error {
	if cmd.Flag("json").Value.String() != "true" {
		text(cmd.OutOrStdout())
		return nil
	}
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(result)
}

// say reports an outcome that is one sentence.
func say(cmd *cobra.Command, format string, args ...any) error {
	message := fmt.Sprintf(format, args...)
	return report(cmd, map[string]string{"message": message}, func(w io.Writer) { fmt.Fprintln(w, message) })
}

// reportExecutions prints what ran, and fails if any of it did.
func reportExecutions(cmd *cobra.Command, done []model.Execution, failure error) error {
	if failure != nil && len(done) == 0 {
		return failure
	}
	result := map[string][]model.Execution{"executions": append([]model.Execution{}, done...)}
	err := report(cmd, result, func(w io.Writer) { cli.Executions(w, done) })
	for _, e := range done {
		if e.Status == model.Failed || e.Status == model.Cancelled {
			err = cmp.Or(err, fmt.Errorf("%s of %s.%s %s: %s", e.Kind, e.Source, e.Table, e.Status, e.Error))
		}
	}
	return cmp.Or(failure, err)
}

func confirmed(yes bool, what string) error {
	if !yes {
		return daemon.Refuse("this %s: add --yes to go on", what)
	}
	return nil
}
