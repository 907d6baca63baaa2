package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier"
)

// RebuildOptions narrow or widen RebuildManifest.
type RebuildOptions struct {
	// Table is the only one to rebuild, unless it is zero.
	Table                 model.TableName
	DryRun, ForgetMissing bool
}

// RebuildManifest takes into a source's archive the tiered files that only the object store knows of.
// Unless it is a dry run, it fails with ErrRunning while a worker serves the source. One table's failure does not stop the others.
func RebuildManifest(ctx context.Context, spec model.Spec, options RebuildOptions) ([]tier.Rebuilt, error) {
	if spec.ObjectStore == nil {
		return nil, errors.New("set object_store to where the files are")
	}
	pool, err := archive.Open(ctx, spec.Source.Archive, 4)
	if err != nil {
		return nil, err
	}
	defer pool.Close()
	var writer *archive.Writer
	if !options.DryRun {
		if writer, err = archive.TakeLease(ctx, pool, spec.Source.Name, archive.Owner{}); err != nil {
			return nil, err
		}
		defer writer.Close()
	}
	tables, err := archive.Tables(ctx, pool, spec.Source.Name)
	if err != nil {
		return nil, err
	}
	tables = slices.DeleteFunc(tables, func(t archive.Table) bool { return options.Table != model.TableName{} && t.Name != options.Table })
	if len(tables) == 0 {
		return nil, fmt.Errorf("the archive of %s has no such table yet: run pgstow once, which makes the tables of its policies", spec.Source.Name)
	}
	rebuild := tier.Rebuild{DryRun: options.DryRun, ForgetMissing: options.ForgetMissing}
	rebuild.Keeper = tier.Keeper{Files: tier.Files{DB: pool, Store: spec.ObjectStore}, Permit: context.Cause, Done: func(int64) {}}
	rebuild.Write = func(ctx context.Context, work func(pgx.Tx) error) error {
		return writer.Do(ctx, func(tx *archive.Tx) error { return work(tx) })
	}
	rebuild.AddRetired = writer.AddRetired
	var results []tier.Rebuilt
	var failures []error
	for _, t := range tables {
		rebuild.Table = t
		result, err := rebuild.Run(ctx)
		results, failures = append(results, result), append(failures, err)
	}
	return results, errors.Join(failures...)
}
