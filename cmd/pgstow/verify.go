package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/core/model"
)

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify",
		Short: "Compare the whole mirror with the source, safely under live writes",
		Args:  cobra.NoArgs,
	}
	source := cmd.Flags().String("source", "", "only the source of this `name`")
	table := cmd.Flags().String("table", "", "only this `table`")
	repair := cmd.Flags().Bool("repair", false, "repair the rows that differ")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		view, err := in.sources(ctx, *source)
		if err != nil {
			return err
		}
		jobs, err := verifyJobs(ctx, view.Specs, *table, *repair)
		var done []model.Execution
		for _, spec := range view.Specs {
			if own := jobs[spec.Source.Name]; len(own) > 0 {
				ran, failed := in.Env.Execute(ctx, view, spec, own)
				done, err = append(done, ran...), errors.Join(err, failed)
			}
		}
		return cmp.Or(reportExecutions(cmd, done, err), differences(done))
	})
	return cmd
}

// verifyJobs lists the jobs by source. It may return some along with an error.
func verifyJobs(ctx context.Context, specs []model.Spec, table string, repair bool) (map[string][]model.Execution, error) {
	jobs := map[string][]model.Execution{}
	add := func(t target) {
		name := t.spec.Source.Name
		jobs[name] = append(jobs[name], model.Execution{Table: t.table.Table, Kind: model.KindVerify, Request: model.Request{Repair: repair}})
	}
	if table != "" {
		one, err := findTable(ctx, specs, table)
		if err != nil {
			return jobs, err
		}
		add(one)
		return jobs, nil
	}
	all, err := archived(ctx, specs)
	for _, t := range all {
		if t.table.State != model.Dropped && t.table.State != model.Detached {
			add(t)
		}
	}
	if err == nil && len(jobs) == 0 {
		err = daemon.Refuse("no table is mirrored yet: start with `pgstow once` or `pgstow run`")
	}
	return jobs, err
}

func differences(done []model.Execution) error {
	var rows int64
	for _, e := range done {
		if rows += e.Differences; e.Status == model.Held {
			return fmt.Errorf("%s.%s was not verified: %s", e.Source, e.Table, e.Error)
		}
	}
	if rows > 0 {
		return fmt.Errorf("%d rows differ: `pgstow verify --repair` repairs the mirror", rows)
	}
	return nil
}
