package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/core/model"
)

// sources reads the store, narrowed to one source if a name is given.
func (in invocation) sources(ctx context.Context, name string) (daemon.View, error) {
	view, err := in.InForce(ctx)
	if err != nil || name == "" {
		return view, err
	}
	var names []string
	for _, spec := range view.Specs {
		if names = append(names, spec.Source.Name); spec.Source.Name == name {
			view.Specs = []model.Spec{spec}
			return view, nil
		}
	}
	return view, daemon.Refuse("there is no source named %q; %s", name, suggest(name, names, names))
}

// suggest names the choice whose spelling is nearest to a text, or else lists some choices.
func suggest(text string, spellings, choices []string) string {
	if nearest := model.Nearest(text, spellings); nearest != "" {
		return "did you mean " + nearest + "?"
	}
	if len(choices) == 0 {
		return "there is none yet"
	}
	return "there is " + strings.Join(choices[:min(len(choices), 20)], ", ")
}

// source finds the one source that a command must name.
func (in invocation) source(ctx context.Context, name string) (model.Spec, error) {
	if name == "" {
		return model.Spec{}, daemon.Refuse("name the source with --source")
	}
	view, err := in.sources(ctx, name)
	if err != nil {
		return model.Spec{}, err
	}
	return view.Specs[0], nil
}

// target is a table that the archive holds.
type target struct {
	spec  model.Spec
	table model.TableStatus
}

func (t target) String() string { return t.spec.Source.Name + "." + t.table.Table }

// archived lists the tables that have reached the archive, and the sources that did not answer.
func archived(ctx context.Context, specs []model.Spec) (targets []target, silent error) {
	for i, status := range daemon.Status(ctx, specs) {
		if status.Error != "" {
			silent = errors.Join(silent, fmt.Errorf("source %s: %s", status.Source, status.Error))
			continue
		}
		for _, table := range status.Tables {
			if table.State != model.Pending {
				targets = append(targets, target{specs[i], table})
			}
		}
	}
	return targets, silent
}

// executeOn runs a job on the table that a user has named.
func (in invocation) executeOn(ctx context.Context, source, table string, job model.Execution) ([]model.Execution, error) {
	view, err := in.sources(ctx, source)
	if err != nil {
		return nil, err
	}
	found, err := findTable(ctx, view.Specs, table)
	if err != nil {
		return nil, err
	}
	job.Table = found.table.Table
	return in.Env.Execute(ctx, view, found.spec, []model.Execution{job})
}

// findTable resolves orders, sales.orders, shop.orders or shop.sales.orders.
func findTable(ctx context.Context, specs []model.Spec, text string) (target, error) {
	all, silent := archived(ctx, specs)
	return pickTable(all, silent, text, "the archive has no table")
}

// pickTable finds a table among some. silent says why the list may be incomplete, and absent begins the refusal if it is not there.
func pickTable(all []target, silent error, text, absent string) (target, error) {
	parts, err := model.SplitName(text)
	if err != nil {
		return target{}, daemon.Refuse("--table: %w", err)
	}
	matches := slices.DeleteFunc(slices.Clone(all), func(t target) bool { return !t.spelled(parts, false) })
	if len(matches) == 0 {
		matches = slices.DeleteFunc(slices.Clone(all), func(t target) bool { return !t.spelled(parts, true) })
	}
	switch {
	case silent != nil && (len(matches) == 0 || parts[0] != matches[0].spec.Source.Name):
		return target{}, silent // The table that is meant may be the silent source's.
	case len(matches) == 1:
		return matches[0], nil
	case len(matches) > 1:
		return target{}, daemon.Refuse("%s could be any of %v: write source.schema.table", text, matches)
	}
	var spellings, names []string
	for _, t := range all {
		spellings, names = append(spellings, t.table.Table, t.String()), append(names, t.String())
	}
	return target{}, daemon.Refuse("%s %s; %s", absent, text, suggest(text, spellings, names))
}

// spelled reports whether parts name the table. Without a schema they mean public, or any if loose.
func (t target) spelled(parts []string, loose bool) bool {
	name, _ := model.ParseTableName(t.table.Table) // It was spelled to be read back.
	full := []string{t.spec.Source.Name, name.Schema, name.Name}
	is := func(spelling ...string) bool { return slices.Equal(parts, spelling) }
	return is(full...) || is(full[1:]...) || (loose || name.Schema == "public") && (is(name.Name) || is(full[0], name.Name))
}
