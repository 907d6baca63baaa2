package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/cli"
	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/core/atomicfile"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/discover"
)

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init --source URL --archive URL",
		Short: "Write a commented configuration, with the largest tables as disabled suggestions",
		Args:  cobra.NoArgs,
	}
	var file cli.StarterFile
	cmd.Flags().StringVar(&file.Source, "source", "", "the `URL` of the application's database")
	cmd.Flags().StringVar(&file.Archive, "archive", "", "the `URL` of the database that keeps its history")
	cmd.Flags().StringVar(&file.Name, "name", "", "the source's `name` (default: that of its database)")
	force := cmd.Flags().Bool("force", false, "replace an existing file")
	cmd.RunE = func(*cobra.Command, []string) error {
		path := configPath(cmd)
		if _, err := os.Lstat(path); err == nil && !*force {
			return daemon.Refuse("%s exists: name another file with --config, or replace it with --force", path)
		}
		if err := checkInit(file); err != nil {
			return daemon.RefusalError{Err: err}
		}
		if err := survey(cmd.Context(), &file); err != nil {
			return fmt.Errorf("read the source: %w", err)
		}
		text, err := file.Text()
		if err = cmp.Or(err, atomicfile.WriteFile(path, []byte(text))); err != nil {
			return err
		}
		return say(cmd, "Wrote %s. Enable a policy in it, then run `pgstow check`.", path)
	}
	return cmd
}

func checkInit(file cli.StarterFile) error {
	if file.Source == "" || file.Archive == "" {
		return errors.New("name both databases: pgstow init --source URL --archive URL")
	}
	if _, err := pg.Plain(file.Source); err != nil {
		return fmt.Errorf("--source: %w", err)
	}
	if _, err := pg.Plain(file.Archive); err != nil {
		return fmt.Errorf("--archive: %w", err)
	}
	return model.CheckSourceName(cmp.Or(file.Name, "app"))
}

func survey(ctx context.Context, file *cli.StarterFile) error {
	conn, err := pg.Connect(ctx, file.Source, pg.Settings{"lock_timeout": "2s", "statement_timeout": "60s"})
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	file.Name = cmp.Or(file.Name, cli.SourceName(cmp.Or(conn.Config().Database, conn.Config().User)))
	tables, err := discover.Tables(ctx, conn)
	if err != nil {
		return err
	}
	if _, err := conn.Exec(ctx, `SET statement_timeout = '3s'`); err != nil {
		return err
	}
	file.Tables, err = discover.Suggest(ctx, conn, tables, cli.Suggestions)
	return err
}
