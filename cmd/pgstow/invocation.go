package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strings"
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
		env.Log, env.Progress = logging(cmd.ErrOrStderr(), file.Log, cmd.Name() == "run")
		return work(cmd.Context(), invocation{env, cmd})
	}
}

// logging writes sentences and bars to a terminal, and log lines anywhere else. A command that is not lasting
// reports its executions at its end, so its log leaves them out, unless that is JSON and so meant for a program.
func logging(w io.Writer, settings config.Log, lasting bool) (*slog.Logger, model.Progress) {
	level, _ := settings.Threshold() // Loading has checked it.
	options := &slog.HandlerOptions{Level: level}
	if settings.Format == "json" {
		log := slog.New(slog.NewJSONHandler(w, options))
		return log, cli.Lines{Log: log, Every: 5 * time.Second}
	}
	var handler slog.Handler = slog.NewTextHandler(w, options)
	var progress model.Progress = cli.Lines{Log: slog.New(handler), Every: 5 * time.Second}
	if file, ok := w.(*os.File); ok && isatty.IsTerminal(file.Fd()) {
		if handler = cli.NewSentences(w, level, lasting); os.Getenv("TERM") == "dumb" {
			progress = cli.Lines{Log: slog.New(cli.NewSentences(w, level, true)), Every: 5 * time.Second}
		} else {
			bars := &cli.Bars{Terminal: file}
			handler, progress = cli.NewSentences(bars, level, lasting), bars
		}
	}
	if !lasting {
		handler = cli.WithoutExecutions(handler)
	}
	return slog.New(handler), progress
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

// reportExecutions prints what ran, then any endings, and fails if any of it did. The reason for that is in the error alone.
func reportExecutions(cmd *cobra.Command, done []model.Execution, failure error, endings ...func(io.Writer, []model.Execution)) error {
	if failure != nil && len(done) == 0 {
		return failure
	}
	shown, failures := slices.Clone(done), []error{failure}
	for i, e := range done {
		if !cli.Failed(e) {
			continue
		}
		if shown[i].Error = ""; failure == nil || !strings.Contains(e.Error, failure.Error()) && !strings.Contains(failure.Error(), e.Error) {
			failures = append(failures, fmt.Errorf("%s of %s.%s %s: %s", e.Kind, e.Source, e.Table, e.Status, e.Error))
		}
	}
	err := report(cmd, map[string][]model.Execution{"executions": append([]model.Execution{}, done...)}, func(w io.Writer) {
		cli.Executions(w, shown)
		for _, ending := range endings {
			ending(w, done)
		}
	})
	return errors.Join(append(failures, err)...)
}

func confirmed(yes bool, what string) error {
	if !yes {
		return daemon.Refuse("this %s: add --yes to go on", what)
	}
	return nil
}
