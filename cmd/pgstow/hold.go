package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/cli"
	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
)

func holdCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "hold",
		Short: "Place, list and lift legal holds on rows",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(holdAddCommand(), holdListCommand(), holdLiftCommand())
	return cmd
}

// asFlag turns the refusal of a key into that of the flag with its name.
func asFlag(err error) error {
	refused, is := errors.AsType[*model.KeyError](err)
	switch {
	case !is:
		return err
	case refused.Key == "name":
		return daemon.RefusalError{Err: refused.Err}
	}
	return daemon.Refuse("--%w", refused)
}

func holdAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "add NAME --table TABLE --where SQL --reason TEXT",
		Short:   "Keep matching rows, present and future, and their children from being purged, forgotten or erased",
		Example: `  pgstow hold add case-1182 --table orders --where "customer_id = 42" --reason "Dispute 1182"`,
		Args:    cobra.ExactArgs(1),
	}
	var hold model.Hold
	source := cmd.Flags().String("source", "", "the `name` of the table's source, where several have such a table")
	table := cmd.Flags().String("table", "", "the mirrored `table`")
	cmd.Flags().StringVar(&hold.Where, "where", "", "the `condition`, over the table's own columns, that picks the rows")
	cmd.Flags().StringVar(&hold.Reason, "reason", "", "why they are held")
	dryRun := cmd.Flags().Bool("dry-run", false, "count the rows that it would cover now, and place no hold")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		_, found, err := in.archivedTable(ctx, *source, *table)
		if err != nil {
			return err
		}
		hold.Name, hold.Table = in.Flags().Arg(0), found.table.Table
		if hold, err = worker.PrepareHold(ctx, found.spec, hold); err != nil {
			return asFlag(err)
		}
		if *dryRun {
			covered, err := worker.PreviewHold(ctx, found.spec, hold)
			if err != nil {
				return asFlag(err)
			}
			return report(cmd, map[string][]model.HeldRows{"tables": covered}, func(w io.Writer) { cli.HeldRows(w, covered) })
		}
		if hold, err = in.PlaceHold(ctx, hold); err != nil {
			return err
		}
		if err := worker.AwaitPurges(ctx, found.spec); err != nil {
			return fmt.Errorf("the hold is stored, but a purge that was running may have finished one more batch: %w", err)
		}
		return report(cmd, hold, func(w io.Writer) { fmt.Fprintf(w, "The hold %s is in force.\n", hold.Name) })
	})
	return cmd
}

// archivedTable reads the store, and finds the table that --table and --source name.
func (in invocation) archivedTable(ctx context.Context, source, table string) (daemon.View, target, error) {
	if table == "" {
		return daemon.View{}, target{}, daemon.Refuse("name the table with --table")
	}
	view, err := in.sources(ctx, source)
	if err != nil {
		return view, target{}, err
	}
	found, err := findTable(ctx, view.Specs, table)
	return view, found, err
}

func holdListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the holds in force", Args: cobra.NoArgs}
	source := cmd.Flags().String("source", "", "only those of the source of this `name`")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		view, err := in.sources(ctx, *source)
		if err != nil {
			return err
		}
		listed := []cli.ListedHold{}
		var unchecked error
		for _, spec := range slices.DeleteFunc(view.Specs, func(spec model.Spec) bool { return len(spec.Holds) == 0 }) {
			checked, err := worker.Holds(ctx, spec)
			unchecked = errors.Join(unchecked, err)
			for _, h := range spec.Holds {
				one := cli.ListedHold{Hold: h}
				if i := slices.IndexFunc(checked, func(s model.HoldStatus) bool { return s.Name == h.Name }); i >= 0 {
					one.Problem = checked[i].Problem
				}
				listed = append(listed, one)
			}
		}
		return errors.Join(report(cmd, map[string][]cli.ListedHold{"holds": listed}, func(w io.Writer) { cli.Holds(w, listed) }), unchecked)
	})
	return cmd
}

func holdLiftCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "lift NAME",
		Short: "End a hold, once purge_delay has passed",
		Args:  cobra.ExactArgs(1),
		RunE: configured(func(ctx context.Context, in invocation) error {
			hold, err := in.LiftHold(ctx, in.Flags().Arg(0))
			if err != nil {
				return err
			}
			return report(in.Command, hold, func(w io.Writer) {
				if !hold.Binds(time.Now()) {
					fmt.Fprintf(w, "The hold %s is lifted.\n", hold.Name)
					return
				}
				fmt.Fprintf(w, "The hold %s ends at %s, because of purge_delay. Add it again before then to keep it.\n", hold.Name, hold.EndsAt.Format(time.DateTime+" UTC"))
			})
		}),
	}
}
