package retention

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/lineage"
)

// choose picks the rows, and makes each table's Chosen, on db, a view of them.
func (r *Restore) choose(ctx context.Context, db *pgxpool.Pool) error {
	members := len(r.Family.Tables)
	up, err := r.linksUp(ctx)
	if err != nil {
		return err
	}
	if err := r.untierMatching(ctx, db); err != nil {
		return err
	}
	space, err := r.openSpace(ctx, db, up)
	if err != nil {
		return err
	}
	set, err := space.ChooseRestore(ctx, r.Family.Tables[0].ID, r.Family.Links, up, r.Request)
	if err != nil {
		return err
	}
	for i, t := range r.Family.Tables {
		switch rows := set.Size(t.ID); {
		case rows == 0 && i > 0 && (r.inPlace() || i >= members):
			continue
		case r.inPlace() && t.State == model.Dropped:
			r.note("%d rows of %s stay in the archive, since the source no longer has that table", rows, t.Name)
			continue
		}
		if err := r.show(ctx, db, set, t); err != nil {
			return err
		}
		r.returns = append(r.returns, &tableReturn{Restore: r, Table: t})
	}
	return nil
}

// untierMatching moves the matching rows of the family's own table back to the cold table. Nearly all of them
// must return there anyway, and this way they are not copied from their files first.
func (r *Restore) untierMatching(ctx context.Context, db *pgxpool.Pool) error {
	if !r.hides() || r.Tiers == nil {
		return nil
	}
	root := r.Family.Tables[0]
	if files, err := r.Tiers.Files(ctx, db, r.Family.Tables[:1]); err != nil || !files.Has(root.ID) {
		return err
	}
	if err := r.Tiers.Untier(ctx, db, root, lineage.RestoreConditions(r.Request)[0]); err != nil {
		return fmt.Errorf("bring back the tiered rows of %s that match: %w", root.Name, err)
	}
	return nil
}

func (r *Restore) openSpace(ctx context.Context, db *pgxpool.Pool, up []model.Link) (space *lineage.Space, err error) {
	o := lineage.Options{Links: slices.Concat(r.Family.Links, up), Conditions: lineage.RestoreConditions(r.Request)}
	for _, t := range r.Family.Tables {
		o.Tables = append(o.Tables, t.Lineage())
		if r.Family.Cold != nil {
			o.Tables[len(o.Tables)-1].Cold = r.Family.Cold(t)
		}
	}
	if r.Tiers != nil {
		if o.Files, err = r.Tiers.Files(ctx, db, r.Family.Tables); err != nil {
			return nil, err
		}
	}
	if space, err = lineage.Open(ctx, db, o); err != nil || r.Family.Cold != nil {
		return space, err
	}
	return space, space.Index(ctx)
}

// show makes a table's Chosen. Tiered rows that will be live again return to the cold table, where they can be hidden.
func (r *Restore) show(ctx context.Context, db *pgxpool.Pool, set *lineage.Set, t archive.Table) error {
	untier := r.hides()
	if untier {
		where, err := set.InFiles(ctx, t.ID)
		if err != nil {
			return err
		}
		if where != "" {
			if err := r.Tiers.Untier(ctx, db, t, where); err != nil {
				return fmt.Errorf("bring back the tiered rows of %s: %w", t.Name, err)
			}
		}
	}
	rows, err := set.Whole(ctx, t.ID, untier)
	if err != nil {
		return err
	}
	if _, err := db.Exec(ctx, fmt.Sprintf("CREATE VIEW %s AS %s", t.Chosen(), rows)); err != nil {
		return fmt.Errorf("read the rows of %s: %w", t.Name, err)
	}
	return nil
}

// hides reports whether the rows will be live again, so that their cold copies are to be hidden.
func (r *Restore) hides() bool { return r.inPlace() && !r.DryRun }

// linksUp lists the links along which restored rows need archived ones, and adds their tables to the family.
// Without WithParents those are only the declared ones, since the source enforces the others.
func (r *Restore) linksUp(ctx context.Context) ([]model.Link, error) {
	declaring := slices.DeleteFunc(slices.Clone(r.Policies), func(p model.Policy) bool { return len(p.References) == 0 })
	if !r.Request.WithParents && (len(declaring) == 0 || !r.inPlace()) {
		return nil, nil
	}
	records, err := archive.Tables(ctx, r.Archive.Pool, r.Archive.Source)
	if err != nil {
		return nil, err
	}
	mirrored := map[uint32]archive.Table{}
	for _, t := range records {
		if t.State != model.Dropped && t.State != model.Detached {
			mirrored[t.Shape.OID] = t
		}
	}
	if r.Request.WithParents {
		for _, oid := range slices.Sorted(maps.Keys(mirrored)) {
			declaring = append(declaring, model.Policy{Table: mirrored[oid].Name.String()})
		}
	}
	var refs []catalog.Reference
	err = catalog.SnapshotWithRetry(ctx, r.Source.Pool, func(tx pgx.Tx) error {
		survey, err := catalog.Read(ctx, tx, catalog.Query{Publication: r.Source.Name, Policies: declaring, Known: archive.KnownNames(records)})
		if err != nil {
			return err
		}
		for _, f := range survey.Families {
			refs = append(refs, f.References()...)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	all, err := describeLinks(ctx, r.Source, refs, mirrored)
	if err != nil {
		return nil, err
	}
	return r.reachParents(all, records), nil
}

// reachParents picks the links that lead up from the family, and adds the tables that they reach to it.
func (r *Restore) reachParents(all []model.Link, records []archive.Table) (up []model.Link) {
	for i := 0; i < len(r.Family.Tables); i++ {
		for _, link := range all {
			if link.Child != r.Family.Tables[i].ID || !link.Declared && !r.Request.WithParents ||
				slices.ContainsFunc(up, func(l model.Link) bool { return lineage.Same(l, link) }) {
				continue
			}
			up = append(up, link)
			isParent := func(t archive.Table) bool { return t.ID == link.Parent }
			if !slices.ContainsFunc(r.Family.Tables, isParent) {
				r.Family.Tables = append(slices.Clip(r.Family.Tables), records[slices.IndexFunc(records, isParent)])
			}
		}
	}
	return up
}
