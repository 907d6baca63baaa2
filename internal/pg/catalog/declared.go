package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// FindColumn finds a column that a policy names: by its exact name, as SQL spells it, or by a name that it once had.
func FindColumn(shape model.Shape, written string) (model.Column, bool) {
	names := []string{written}
	if parts, err := model.SplitName(written); err == nil && len(parts) == 1 {
		names = append(names, parts[0])
	}
	active := shape.Active()
	for _, is := range []func(model.Column, string) bool{
		func(c model.Column, name string) bool { return c.Name == name },
		func(c model.Column, name string) bool { return slices.Contains(c.Former, name) },
	} {
		for _, name := range names {
			if i := slices.IndexFunc(active, func(c model.Column) bool { return is(c, name) }); i >= 0 {
				return active[i], true
			}
		}
	}
	return model.Column{}, false
}

// FindColumns is FindColumn for a list under a key of the policy. It refuses a misspelt name, with the nearest one.
func FindColumns(policyKey string, table model.TableName, shape model.Shape, written []string) ([]model.Column, *Problem) {
	columns := make([]model.Column, len(written))
	for i, name := range written {
		var found bool
		if columns[i], found = FindColumn(shape, name); found {
			continue
		}
		fix := "name one of its columns"
		if nearest := model.Nearest(name, pg.Each(shape.Active(), func(c model.Column) string { return c.Name })); nearest != "" {
			fix = "the nearest name is " + model.Spell(nearest)
		}
		return nil, Refuse(policyKey, fix, "%s: %s has no column %s", policyKey, table, name)
	}
	return columns, nil
}

func referenceTables(p model.Policy, r model.Reference) (child, parent model.TableName) {
	return model.Policy{Table: r.Table}.Name(), model.Policy{Table: cmp.Or(r.To, p.Table)}.Name()
}

// declare turns the policy's references into keys.
func (f *Family) declare(ctx context.Context, db pg.Querier, oids map[model.TableName]uint32) error {
	if len(f.Policy.References) == 0 {
		return nil
	}
	var named []uint32
	for _, name := range namedTables(f.Policy) {
		named = append(named, oids[name])
	}
	tables, err := Describe(ctx, db, "", named)
	if err != nil {
		return err
	}
	for _, declared := range f.Policy.References {
		child, parent := referenceTables(f.Policy, declared)
		if problem := cmp.Or(f.linkable(child, tables[oids[child]]), f.linkable(parent, tables[oids[parent]])); problem != nil {
			f.refuse(problem)
			continue
		}
		r, err := declaredReference(ctx, db, declared, tables[oids[child]], tables[oids[parent]])
		if problem, refused := errors.AsType[*Problem](err); refused {
			f.refuse(problem)
			continue
		}
		if err != nil {
			return fmt.Errorf("read the link from %s to %s: %w", child, parent, err)
		}
		f.declared = append(f.declared, r)
	}
	return nil
}

func (f *Family) linkable(name model.TableName, t *Table) *Problem {
	switch {
	case t == nil:
		return Refuse("references", f.spellingFix(name), "table %s, named in references, does not exist", name)
	case t.PartitionOf != "":
		return Refuse("references", "name "+t.PartitionOf, "%s, named in references, is a partition", name)
	case t.Kind != "r" && t.Kind != "p":
		return Refuse("references", "name the table that holds the rows", "%s, named in references, is not a table", name)
	}
	return nil
}

func declaredReference(ctx context.Context, db pg.Querier, declared model.Reference, child, parent *Table) (Reference, error) {
	r := Reference{Name: "references", Child: child.OID, Parent: parent.OID, ChildName: child.Name, ChildPartitioned: child.Partitioned(),
		RowSecurity: child.RowSecurity, Where: declared.Where}
	from, problem := FindColumns("references", child.Name, child.Shape, declared.Columns)
	if problem != nil {
		return r, problem
	}
	to := parent.Shape.KeyColumns()
	if len(declared.ToColumns) > 0 {
		if to, problem = FindColumns("references", parent.Name, parent.Shape, declared.ToColumns); problem != nil {
			return r, problem
		}
	}
	if len(to) != len(from) {
		return r, Refuse("references", "name the columns that it points at in to_columns",
			"references: %s points with %d columns, and the key of %s has %d", child.Name, len(from), parent.Name, len(to))
	}
	for i := range from {
		comparison, err := compareDeclared(ctx, db, to[i], from[i])
		if err != nil {
			return r, err
		}
		r.Comparisons = append(r.Comparisons, comparison)
		r.ChildColumns, r.ParentColumns = append(r.ChildColumns, from[i].Name), append(r.ParentColumns, to[i].Name)
	}
	// A polymorphic link is usually indexed on its type first, so any place in an index counts when it has a where.
	err := db.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_index i JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attname = ANY($2)
		               WHERE indrelid = $1 AND indisvalid AND (indkey[0] = a.attnum OR $3 AND a.attnum = ANY(indkey))),
		       has_table_privilege($1, 'SELECT') AND has_schema_privilege((SELECT relnamespace FROM pg_class WHERE oid = $1), 'USAGE')`,
		child.OID, r.ChildColumns, r.Where != "").Scan(&r.Indexed, &r.Readable)
	return r, err
}

// compareDeclared compares two columns as the application's own lookup of children would: in the child's collation if it has one,
// and as text where one side keeps in text what the other keeps in another type.
func compareDeclared(ctx context.Context, db pg.Querier, parent, child model.Column) (Comparison, error) {
	c := Comparison{ParentType: parent.SourceBase, ChildType: child.SourceBase, Operator: "OPERATOR(pg_catalog.=)"}
	var hasOperator, parentText, childText bool
	err := db.QueryRow(ctx, `
		SELECT p.typcategory = 'N' AND c.typcategory = 'N' OR EXISTS (
		           SELECT FROM pg_operator WHERE oprname = '=' AND oprleft = p.oid AND oprright = c.oid AND oprnamespace = 'pg_catalog'::regnamespace),
		       p.typcategory = 'S', c.typcategory = 'S',
		       NOT EXISTS (SELECT FROM pg_collation WHERE oid = to_regcollation($3) AND NOT collisdeterministic)
		FROM pg_type p, pg_type c WHERE p.oid = $1 AND c.oid = $2`,
		parent.SourceOID, child.SourceOID, cmp.Or(child.Collation, parent.Collation, `"default"`)).Scan(&hasOperator, &parentText, &childText, &c.Deterministic)
	switch {
	case err != nil:
		return c, err
	case parent.SourceBase == child.SourceBase:
		c.Operator = cmp.Or(child.Equals, c.Operator)
	case hasOperator:
	case parentText && childText && parent.Equals != "":
		c.ChildType, c.Operator = parent.SourceBase, parent.Equals
	case parentText && childText && parent.SourceBase == "bpchar":
		c.ChildType = parent.SourceBase
	case parentText || childText:
		c.ParentType, c.ChildType = "text", "text"
	default:
		return c, Refuse("references", "name columns that hold the same kind of value",
			"references: %s is of type %s, and cannot point at %s, of type %s", model.Spell(child.Name), child.SourceType, model.Spell(parent.Name), parent.SourceType)
	}
	if parent.Collation != child.Collation {
		c.Collation = cmp.Or(child.Collation, parent.Collation)
	}
	return c, nil
}

func (f *Family) declaredTo(parent uint32) []Reference {
	return slices.DeleteFunc(slices.Clone(f.declared), func(r Reference) bool { return r.Parent != parent })
}

// IdleReferences lists the declared links that point at no table of the family, and so have no effect.
func (f *Family) IdleReferences() []Reference {
	return slices.DeleteFunc(slices.Clone(f.declared), func(r Reference) bool { return f.Member(r.Parent) != nil })
}
