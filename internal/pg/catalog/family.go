package catalog

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Family is a policy's table, the tables whose rows leave with its rows, and the keys that point at them.
type Family struct {
	Policy model.Policy
	// Members starts with the policy's table; a parent comes before its children. It is empty when
	// that table does not exist.
	Members []*Table
	// Names gives the name by which the policy found each member.
	Names map[uint32]string
	// Follow are the keys along which child rows leave with their parent.
	Follow []Reference
	// Within are the keys from the policy's own table. Such a row holds its parent back unless it leaves too.
	Within []Reference
	// Outside are the keys from other tables. Such a row holds its parent back.
	Outside []Reference
	// Unlink are the keys whose SET NULL or SET DEFAULT may fire. Such a row stays, and holds nothing back.
	Unlink []Reference
	// Problem says why the policy names no such family.
	Problem *Problem

	// children and unlink are the policy's entries, and declared its references.
	children, unlink []*listedKey
	declared         []Reference
	// tables lists the source's tables, if the policy names one that does not exist.
	tables []string
}

// Root is the policy's own table.
func (f *Family) Root() *Table { return f.Members[0] }

// Member finds a table of the family, or is nil.
func (f *Family) Member(oid uint32) *Table {
	if i := slices.IndexFunc(f.Members, func(t *Table) bool { return t.OID == oid }); i >= 0 {
		return f.Members[i]
	}
	return nil
}

// References lists every key that points at a member.
func (f *Family) References() []Reference {
	return slices.Concat(f.Follow, f.Within, f.Outside, f.Unlink)
}

// Survey is what a set of policies means on a source now.
type Survey struct {
	// Families has one entry for each policy, in their order.
	Families []*Family
	// Tables holds every member of every family.
	Tables map[uint32]*Table
}

// Query says what to survey.
type Query struct {
	Publication string
	Policies    []model.Policy
	// Known maps the names that policies have used to the OIDs they had, so that a renamed table is followed.
	Known map[string]uint32
}

// Read surveys a source. db should be a Snapshot.
func Read(ctx context.Context, db pg.Querier, q Query) (*Survey, error) {
	oids, err := resolveNames(ctx, db, q)
	if err != nil {
		return nil, err
	}
	var tables []string
	if slices.Contains(slices.Collect(maps.Values(oids)), 0) {
		if tables, err = tableNames(ctx, db); err != nil {
			return nil, err
		}
	}
	s := &Survey{}
	order := make([][]uint32, len(q.Policies))
	for i, p := range q.Policies {
		f := newFamily(p, oids, tables)
		if err := f.declare(ctx, db, oids); err != nil {
			return nil, err
		}
		s.Families = append(s.Families, f)
		order[i] = slices.Collect(maps.Keys(f.Names))
	}
	// Each round reads the keys that point at the tables which the last round added.
	inbound := map[uint32][]Reference{}
	for done := make([]int, len(order)); ; {
		var frontier []uint32
		for i := range order {
			frontier = append(frontier, order[i][done[i]:]...)
		}
		if len(frontier) == 0 {
			break
		}
		if err := readInbound(ctx, db, frontier, inbound); err != nil {
			return nil, err
		}
		for i, f := range s.Families {
			level := order[i][done[i]:]
			done[i] = len(order[i])
			for _, oid := range level {
				order[i] = append(order[i], f.grow(order[i][0], slices.Concat(inbound[oid], f.declaredTo(oid)))...)
			}
		}
	}
	if s.Tables, err = Describe(ctx, db, q.Publication, slices.Concat(order...)); err != nil {
		return nil, err
	}
	for i, f := range s.Families {
		f.finish(order[i], s.Tables)
		if err := f.describeUnlinked(ctx, db); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func readInbound(ctx context.Context, db pg.Querier, tables []uint32, inbound map[uint32][]Reference) error {
	refs, err := references(ctx, db, tables)
	for _, oid := range tables {
		delete(inbound, oid)
	}
	for _, r := range refs {
		inbound[r.Parent] = append(inbound[r.Parent], r)
	}
	return err
}

// resolveNames finds each table that the policies name: by its name, or else by the OID it had.
func resolveNames(ctx context.Context, db pg.Querier, q Query) (map[model.TableName]uint32, error) {
	var (
		schemas, names []string
		known          []uint32
	)
	for _, p := range q.Policies {
		for _, name := range namedTables(p) {
			schemas, names, known = append(schemas, name.Schema), append(names, name.Name), append(known, q.Known[name.String()])
		}
	}
	oids := map[model.TableName]uint32{}
	var (
		name model.TableName
		oid  uint32
	)
	rows, _ := db.Query(ctx, `
		WITH named AS (
			SELECT w.*, c.oid FROM unnest($1::text[], $2::text[], $3::oid[]) AS w (schema, name, known)
			LEFT JOIN pg_namespace n ON n.nspname = w.schema::name
			LEFT JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = w.name::name
		)
		SELECT schema, name, coalesce(oid, (
			SELECT c.oid FROM pg_class c WHERE c.oid = known AND NOT EXISTS (SELECT FROM named o WHERE o.oid = c.oid)), 0)
		FROM named`, schemas, names, known)
	_, err := pgx.ForEachRow(rows, []any{&name.Schema, &name.Name, &oid}, func() error {
		oids[name] = oid
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("look up the policies' tables: %w", err)
	}
	return oids, nil
}

func tableNames(ctx context.Context, db pg.Querier) ([]string, error) {
	rows, _ := db.Query(ctx, `
		SELECT nspname, relname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
		WHERE relkind IN ('r', 'p') AND NOT relispartition AND relpersistence <> 't' AND c.oid >= 16384 AND pg_has_role(relowner, 'USAGE')`)
	names, err := pgx.CollectRows(rows, pgx.RowToStructByPos[model.TableName])
	if err != nil {
		return nil, fmt.Errorf("list the source's tables: %w", err)
	}
	return pg.Each(names, model.TableName.String), nil
}

// spellingFix is the fix for a table that does not exist.
func (f *Family) spellingFix(name model.TableName) string {
	fix := `spell it as SQL does (orders, sales.orders or '"Order Items"'), or take it out of the policy`
	nearest := model.Nearest(name.String(), f.tables)
	if i := slices.IndexFunc(f.tables, func(table string) bool { return strings.EqualFold(model.Policy{Table: table}.Name().Name, name.Name) }); i >= 0 {
		nearest = f.tables[i] // It is in another schema, or its name needs quotes.
	}
	if nearest == "" {
		return fix
	}
	return "the nearest name is " + nearest + "; " + fix
}

func newFamily(p model.Policy, oids map[model.TableName]uint32, tables []string) *Family {
	f := &Family{Policy: p, Names: map[uint32]string{}, tables: tables}
	if oid := oids[p.Name()]; oid != 0 {
		f.Names[oid] = p.Name().String()
	} else {
		f.refuse(Refuse("no_table", f.spellingFix(p.Name()), "table %s does not exist on the source", p.Name()))
	}
	f.children, f.unlink = f.list("children", p.Children.Tables, oids), f.list("unlink", p.Unlink.Keys, oids)
	return f
}

// refuse keeps the first problem that the policy has.
func (f *Family) refuse(p *Problem) {
	if f.Problem == nil {
		f.Problem = p
	}
}

// grow sorts the keys that point at one member, and returns the tables that they add to the family.
// A row of the policy's own table leaves only when it is due itself, unless the policy lists that table.
func (f *Family) grow(root uint32, inbound []Reference) (added []uint32) {
	for _, r := range inbound {
		child := findListed(f.children, r)
		switch {
		case f.unlinks(r, child):
			f.Unlink = append(f.Unlink, r)
		case r.Child == root && child == nil:
			f.Within = append(f.Within, r)
		case child != nil || f.Policy.Children.All || f.Policy.Children.Owned && !r.Clears():
			f.Follow = append(f.Follow, r)
			if _, member := f.Names[r.Child]; member {
				continue
			}
			if f.Names[r.Child] = r.ChildName.String(); child != nil {
				f.Names[r.Child] = child.Table.String()
			}
			added = append(added, r.Child)
		default:
			f.Outside = append(f.Outside, r)
		}
	}
	return added
}

func (f *Family) finish(order []uint32, tables map[uint32]*Table) {
	for _, oid := range order {
		f.Members = append(f.Members, tables[oid])
	}
	f.refuseUnused()
}

// Unfit says why the family cannot be mirrored whole, or is nil.
func (f *Family) Unfit() *Problem {
	if f.Problem != nil {
		return f.Problem
	}
	for _, t := range f.Members {
		if p := t.Problem(); p != nil {
			return p
		}
	}
	return nil
}
