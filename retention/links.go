package retention

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/lineage"
	"github.com/pgstow/pgstow/replication"
)

// Links gives the keys that the family follows, by the archive's IDs. RecordLinks adds how they compare.
func (p Plan) Links() (links []model.Link) {
	for _, ref := range p.Family.Follow {
		if link, known := linkOf(ref, p.Tables); known {
			links = append(links, link)
		}
	}
	return links
}

// linkOf reports false if the archive lacks one of the key's tables or columns.
func linkOf(ref catalog.Reference, tables map[uint32]archive.Table) (model.Link, bool) {
	ids := func(t archive.Table, names []string) (ids []int) {
		for _, name := range names {
			c, _ := t.Shape.Column(name)
			ids = append(ids, c.ID)
		}
		return ids
	}
	child, parent := tables[ref.Child], tables[ref.Parent]
	link := model.Link{Child: child.ID, Parent: parent.ID, ChildColumns: ids(child, ref.ChildColumns), ParentColumns: ids(parent, ref.ParentColumns),
		Declared: ref.OnDelete == "", Where: ref.Where}
	return link, !slices.Contains(link.ChildColumns, 0) && !slices.Contains(link.ParentColumns, 0)
}

// describeLinks gives the keys whose tables and columns the archive has, with how the source compares them.
func describeLinks(ctx context.Context, source *replication.Source, refs []catalog.Reference, tables map[uint32]archive.Table) (links []model.Link, err error) {
	for _, ref := range refs {
		link, known := linkOf(ref, tables)
		if !known {
			continue
		}
		for i, c := range ref.Comparisons {
			equality := model.Equality{IgnoreCase: strings.HasSuffix(c.ParentType, "citext"), IgnoreBlanks: c.ParentType == "bpchar"}
			if !c.Deterministic {
				// The column that holds the locale has had three names.
				err := source.Pool.QueryRow(ctx, `
					SELECT coalesce(c ->> 'colllocale', c ->> 'colliculocale', c ->> 'collcollate'), coalesce(c ->> 'collicurules', '')
					FROM pg_collation k, to_jsonb(k) AS c WHERE oid = $1::text::regcollation`,
					cmp.Or(c.Collation, tables[ref.Child].Shape.Columns[link.ChildColumns[i]-1].Collation)).Scan(&equality.Locale, &equality.Rules)
				if err != nil {
					return nil, fmt.Errorf("read the collation of the key %s of %s: %w", ref.Name, ref.ChildName, err)
				}
			}
			link.Equality = append(link.Equality, equality)
		}
		links = append(links, link)
	}
	return links, nil
}

// RecordLinks saves the keys that the family follows. Those that it followed before stay, marked as ended.
// Tables must hold the record of each member, in step with the source, and may hold those of other tables.
func (p Plan) RecordLinks(ctx context.Context) error {
	current, err := describeLinks(ctx, p.Source, p.Family.Follow, p.Tables)
	if err != nil {
		return err
	}
	records, err := archive.Tables(ctx, p.Archive.Pool, p.Archive.Source)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(records, func(t archive.Table) bool { return t.ID == p.Root().ID })
	if i < 0 {
		return ErrChanged
	}
	links := slices.Clone(current)
	for _, old := range records[i].Links {
		if slices.ContainsFunc(current, func(l model.Link) bool {
			return lineage.SameColumns(l, old) && (old.Equality == nil || slices.Equal(l.Equality, old.Equality))
		}) {
			continue
		}
		if old.Ended == "" {
			checkpoint, err := archive.ReadCheckpoint(ctx, p.Archive.Pool, p.Archive.Source)
			if err != nil {
				return err
			}
			old.Ended, old.EndedAt = p.endOf(old, records), checkpoint.LSN
		}
		links = append(links, old)
	}
	if err := p.Archive.SaveLinks(ctx, p.Root().ID, links); err != nil {
		return fmt.Errorf("record the children of %s: %w", p.Root().Name, err)
	}
	return nil
}

// endOf tells a key that the policy has stopped following from one that the source has dropped.
func (p Plan) endOf(old model.Link, records []archive.Table) model.LinkEnd {
	byOID := map[uint32]archive.Table{}
	for _, t := range records {
		if t.State != model.Dropped {
			byOID[t.Shape.OID] = t
		}
	}
	unfollowed := slices.Concat(p.Family.Within, p.Family.Outside, p.Family.Unlink)
	if old.Declared || slices.ContainsFunc(unfollowed, func(ref catalog.Reference) bool {
		link, known := linkOf(ref, byOID)
		return known && lineage.SameColumns(link, old)
	}) {
		return model.LinkUnlisted
	}
	return model.LinkDropped
}
