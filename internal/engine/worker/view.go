package worker

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/mirror"
	"github.com/pgstow/pgstow/internal/engine/preflight"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/replication"
)

// view reads a source and its archive without a claim, and changes neither.
type view struct {
	spec model.Spec
	// source is nil if it did not answer, and pool if the archive did not.
	source *replication.Source
	pool   *pgxpool.Pool
	zone   string
	// used tells whether the archive has pgstow's schema.
	used       bool
	tables     []archive.Table
	checkpoint archive.Checkpoint
}

// openView returns what it could reach, beside the first error. It must be closed.
func openView(ctx context.Context, spec model.Spec) (*view, error) {
	v := &view{spec: spec}
	archiveErr := v.openArchive(ctx)
	var err error
	if v.source, err = replication.Open(ctx, spec.Source); err == nil {
		v.zone, err = v.source.Zone(ctx)
	}
	if archiveErr != nil {
		return v, fmt.Errorf("reach the archive: %w", archiveErr)
	}
	return v, err
}

func (v *view) openArchive(ctx context.Context) error {
	pool, err := pg.Pool(v.spec.Source.Archive, 2, pg.Settings{"default_transaction_read_only": "on", "lock_timeout": "2s"})
	if err != nil {
		return err
	}
	if v.used, err = archive.Exists(ctx, pool); err != nil {
		pool.Close()
		return err
	}
	if v.pool = pool; !v.used {
		return nil
	}
	if v.tables, err = archive.Tables(ctx, pool, v.spec.Source.Name); err == nil {
		v.checkpoint, err = archive.ReadCheckpoint(ctx, pool, v.spec.Source.Name)
	}
	return err
}

func (v *view) close() {
	if v.source != nil {
		v.source.Close()
	}
	if v.pool != nil {
		v.pool.Close()
	}
}

func (v *view) survey(ctx context.Context, policies ...model.Policy) (*catalog.Survey, error) {
	return mirror.Survey(ctx, v.source, policies, v.tables)
}

// mirrorOf finds the archive's record of a table on the source.
func (v *view) mirrorOf(t *catalog.Table) (archive.Table, bool) {
	if i := slices.IndexFunc(v.tables, func(r archive.Table) bool { return r.Shape.OID == t.OID && r.State != model.Dropped }); i >= 0 {
		return v.tables[i], true
	}
	return findTable(v.tables, t.Name)
}

// Check is the preflight of both databases and every policy. It changes nothing.
func Check(ctx context.Context, spec model.Spec) model.Findings {
	return slices.Concat(preflight.Run(ctx, spec), checkTiering(ctx, spec), checkHistory(ctx, spec))
}

// Family lists the children that a policy has now.
func Family(ctx context.Context, spec model.Spec, p model.Policy) ([]model.TableName, error) {
	v, err := openView(ctx, spec)
	defer v.close()
	if v.source == nil {
		return nil, err
	}
	survey, err := v.survey(ctx, p)
	if err != nil {
		return nil, err
	}
	var children []model.TableName
	for i, member := range survey.Families[0].Members {
		if i > 0 {
			children = append(children, member.Name)
		}
	}
	return children, nil
}

// HasSlot reports whether pgstow has a replication slot on a source.
func HasSlot(ctx context.Context, spec model.Spec) (bool, error) {
	source, err := replication.Open(ctx, spec.Source)
	if err != nil {
		return false, err
	}
	defer source.Close()
	slot, err := source.Slot(ctx)
	return slot.Exists, err
}
