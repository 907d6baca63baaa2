package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/link"
	"github.com/pgstow/pgstow/internal/pg"
)

type linkFlags struct {
	source, reader, schema, as string
	print, remove              bool
}

func linkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "link --source NAME --reader URL",
		Short: "Show each table's history in the source database, as history.TABLE",
		Long: "Give the source a read-only foreign table for each mirrored one, with its live and its archived rows.\n" +
			"pgstow keeps them in step with migrations and grants from then on. Tiered rows are outside them.",
		Example: `  pgstow link --source shop --reader "postgres://reader@archive.example/history" --as "$ADMIN_URL"`,
		Args:    cobra.NoArgs,
	}
	var f linkFlags
	cmd.Flags().StringVar(&f.source, "source", "", "the source's `name`")
	cmd.Flags().StringVar(&f.reader, "reader", "", "the `URL` by which the source's server reaches the archive; pgstow lets its role read")
	cmd.Flags().StringVar(&f.schema, "schema", "history", "the `schema` for the tables of public; those of sales go in SCHEMA__sales")
	cmd.Flags().StringVar(&f.as, "as", "", "the `URL` of the source as a role that may create postgres_fdw and a server (default: pgstow's own)")
	cmd.Flags().BoolVar(&f.print, "print", false, "write the SQL for the source, and change nothing")
	cmd.Flags().BoolVar(&f.remove, "remove", false, "drop the link")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		spec, err := in.source(ctx, f.source)
		if err != nil {
			return err
		}
		err = f.run(ctx, cmd, spec.Source)
		if _, refused := errors.AsType[link.RefusalError](err); refused || errors.Is(err, pg.ErrBadURL) {
			return daemon.RefusalError{Err: err}
		}
		return err
	})
	return cmd
}

func (f linkFlags) run(ctx context.Context, cmd *cobra.Command, source model.Source) (err error) {
	request, l := link.Request{Schema: f.schema}, link.Link{Name: source.Name}
	if !f.remove {
		if request.Reader, err = link.ParseReader(f.reader); err != nil {
			return err
		}
	}
	if l.Source, err = pg.Pool(source.URL, 1, nil); err != nil {
		return err
	}
	defer l.Source.Close()
	if l.Archive, err = archive.Open(ctx, source.Archive, 1); err != nil {
		return err
	}
	defer l.Archive.Close()
	if request.Admin, err = pg.Connect(ctx, cmp.Or(f.as, source.URL), pg.Settings{"lock_timeout": "5s"}); err != nil {
		return fmt.Errorf("reach source %s: %w", source.Name, err)
	}
	defer pg.Close(request.Admin)
	var result linkResult
	switch {
	case f.remove && f.print:
		result.SQL, err = l.PrintRemoval(ctx)
	case f.remove:
		if err := l.Remove(ctx, request.Admin); err != nil {
			return err
		}
		return say(cmd, "The link of %s is gone. The extension postgres_fdw stays.", source.Name)
	case f.print:
		result.SQL, result.Tables, err = l.Print(ctx, request)
	default:
		result.Tables, err = l.Create(ctx, request)
	}
	if err != nil {
		return err
	}
	return errors.Join(report(cmd, result, result.write), result.problems())
}

type linkResult struct {
	Tables []link.Table `json:"tables,omitempty"`
	SQL    string       `json:"sql,omitempty"`
}

func (r linkResult) write(w io.Writer) {
	if r.SQL != "" {
		fmt.Fprint(w, r.SQL)
		return
	}
	for _, t := range r.Tables {
		if t.Foreign != "" {
			fmt.Fprintf(w, "%s shows the live and the archived rows of %s.\n", t.Foreign, t.Table)
		}
	}
}

func (r linkResult) problems() error {
	var problems []error
	for _, t := range r.Tables {
		if t.Problem != "" {
			problems = append(problems, fmt.Errorf("%s is not linked: %s", t.Table, t.Problem))
		}
	}
	return errors.Join(problems...)
}
