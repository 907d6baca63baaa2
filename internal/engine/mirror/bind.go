package mirror

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/replication"
	"github.com/pgstow/pgstow/retention"
)

// want is what the policies ask of one table.
type want struct {
	table *catalog.Table
	// name is the name by which they found it.
	name string
	// own is the table's own policy, if it has one; parents are those that have it among their children.
	own     *model.Policy
	parents []model.Policy
	// id is the table's in the archive, and records are all of the source's, with their links.
	id      int32
	records []archive.Table
}

// deciding lists the policies that say what becomes of the table's history.
func (w *want) deciding() []model.Policy {
	if w.own != nil {
		return []model.Policy{*w.own}
	}
	return w.parents
}

// held reports whether a legal hold covers the table, by its own policy or a parent's.
func (w *want) held(spec model.Spec) bool {
	return slices.ContainsFunc(slices.Concat(w.deciding(), w.parents), func(p model.Policy) bool {
		current, _ := spec.Policy(p.Name())
		return current.Hold
	})
}

func (w *want) forgets(spec model.Spec) bool {
	for _, p := range w.deciding() {
		if current, _ := spec.Policy(p.Name()); current.OnSourceDelete != model.Forget {
			return false
		}
	}
	return !w.held(spec)
}

// coldSpan picks partitions small enough that a purge drops most rows with them, and few enough for lookups by key.
func (w *want) coldSpan() string {
	if p := w.deciding()[0]; p.PurgeAfter != "" && p.PurgeAfter.Or("").Duration() <= 400*24*time.Hour {
		return "day"
	}
	return "month"
}

func (w *want) ageColumn(record archive.Table) string {
	if w.own == nil {
		return ""
	}
	column, _ := retention.AgeColumn(*w.own, record.Shape)
	return column.Name
}

// Survey reads what some policies mean on a source now. The archive's records let it follow a renamed table.
func Survey(ctx context.Context, source *replication.Source, policies []model.Policy, records []archive.Table) (s *catalog.Survey, err error) {
	err = catalog.SnapshotWithRetry(ctx, source.Pool, func(tx pgx.Tx) error {
		s, err = catalog.Read(ctx, tx, catalog.Query{Publication: source.Name, Policies: policies, Known: archive.KnownNames(records)})
		return err
	})
	return s, err
}

func (m *Mirror) records() (records []archive.Table) {
	for _, t := range m.all() {
		records = append(records, t.record())
	}
	return records
}

func wantsOf(s *catalog.Survey) (wants []*want) {
	byOID := map[uint32]*want{}
	for _, f := range s.Families {
		for i, member := range f.Members {
			w := byOID[member.OID]
			if w == nil {
				w = &want{table: member, name: f.Names[member.OID]}
				byOID[member.OID], wants = w, append(wants, w)
			}
			if i == 0 {
				w.own, w.name = &f.Policy, f.Names[member.OID]
			} else {
				w.parents = append(w.parents, f.Policy)
			}
		}
	}
	return wants
}

// match pairs wants with the archive's tables. The name comes first, so that history stays with a name
// when another table takes it; then the table itself, so that history follows a rename.
func match(wants []*want, tables []*table) map[*want]*table {
	pairs, taken := map[*want]*table{}, map[*table]bool{}
	for _, same := range []func(*want, *archive.Table) bool{
		func(w *want, r *archive.Table) bool { return r.Name == w.table.Name },
		func(w *want, r *archive.Table) bool { return r.PolicyName == w.name },
		func(w *want, r *archive.Table) bool { return r.Shape.OID == w.table.OID && r.State != model.Dropped },
	} {
		for _, w := range wants {
			for _, t := range tables {
				if pairs[w] == nil && !taken[t] && same(w, t.stored.Load()) {
					pairs[w], taken[t] = t, true
				}
			}
		}
	}
	return pairs
}

// refresh matches the policies to the source's tables and the archive's, and takes out of the
// publication whatever must not be in it. That comes first, since the application's writes may be failing.
func (m *Mirror) refresh(ctx context.Context) error {
	return m.binding.do(ctx, func() error {
		s, err := Survey(ctx, m.Source, m.Spec().Policies, m.records())
		if err != nil {
			return err
		}
		wants := wantsOf(s)
		var fit []uint32
		for _, w := range wants {
			if w.table.Problem() == nil {
				fit = append(fit, w.table.OID)
			}
		}
		if err := m.Source.Unpublish(ctx, fit); err != nil {
			return err
		}
		for _, f := range s.Families {
			if problem := f.Unfit(); problem != nil && (!f.Policy.Paused || len(f.Members) > 0) {
				m.raise(model.AlertTableBroken, model.Error, f.Policy.Name(), problem.Error())
			} else {
				m.Alerts.Resolve(model.AlertTableBroken, m.Archive.Source, f.Policy.Name().String())
			}
		}
		return m.bind(ctx, s.Families, wants, fit)
	})
}

func (m *Mirror) bind(ctx context.Context, families []*catalog.Family, wants []*want, fit []uint32) error {
	pairs := match(wants, m.all())
	wanted := map[*table]*want{}
	for _, w := range wants {
		t := pairs[w]
		if t == nil && slices.Contains(fit, w.table.OID) {
			var err error
			if t, err = m.create(ctx, w); err != nil {
				return err
			}
		}
		wanted[t] = w
	}
	records, err := m.recordLinks(ctx, families, wanted)
	if err != nil {
		return err
	}
	for _, t := range m.all() {
		if w := wanted[t]; w != nil {
			w.id, w.records = t.record().ID, records
		}
		t.want.Store(wanted[t])
	}
	needsText := func(c model.Column) bool { return c.Computed || !replication.TravelsInBinary(c.SourceOID) }
	if slices.ContainsFunc(wants, func(w *want) bool { return slices.ContainsFunc(w.table.Shape.Columns, needsText) }) &&
		!m.text.Swap(true) && m.queue.Load() != nil {
		return m.restartStream(ctx)
	}
	return nil
}

// create gives a table its storage in the archive. If the archive refuses that, only this table goes without, and is nil.
func (m *Mirror) create(ctx context.Context, w *want) (*table, error) {
	shape := w.table.Shape
	shape.Membership = 0
	var record archive.Table
	err := m.Archive.Do(ctx, func(tx *archive.Tx) (err error) {
		record, err = tx.Create(ctx, w.table.Name, w.name, shape)
		return err
	})
	if pg.Rejected(err) {
		m.refused.Store(w.table.OID, err)
		m.raise(model.AlertReconcile, model.Error, w.table.Name, err.Error())
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	m.refused.Delete(w.table.OID)
	return m.add(record), nil
}

// refusal is why the archive could not make a table's storage when that was last tried, or nil.
func (m *Mirror) refusal(oid uint32) error {
	stored, _ := m.refused.Load(oid)
	err, _ := stored.(error)
	return err
}

func (m *Mirror) raise(kind string, severity model.Severity, table model.TableName, message string) {
	m.Alerts.Raise(model.Alert{Kind: kind, Source: m.Archive.Source, Table: table.String(), Severity: severity, Message: message})
}
