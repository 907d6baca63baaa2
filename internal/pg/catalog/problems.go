package catalog

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// MaxColumns leaves room, under PostgreSQL's 1,600, for the archive's own columns and retired ones.
const MaxColumns = 1500

// Problem is a reason why a table or a policy cannot be served, with its fix.
type Problem struct { //nolint:errname // It is a finding first, and an error only when it stops an execution.
	Code, Message, Fix string
}

func (p *Problem) Error() string { return p.Message + "; fix: " + p.Fix }

// Refuse builds a Problem.
func Refuse(code, fix, format string, args ...any) *Problem {
	return &Problem{code, fmt.Sprintf(format, args...), fix}
}

// Problem says why the table must not be published, or is nil.
func (t *Table) Problem() *Problem {
	if problems := t.Problems(); len(problems) > 0 {
		return problems[0]
	}
	return nil
}

// Problems lists the first reason of each kind why the table must not be published.
func (t *Table) Problems() []*Problem {
	kind := t.kindProblem()
	if kind != nil && kind.Code != "unlogged" {
		return []*Problem{kind} // Nothing else about it matters.
	}
	problems := []*Problem{kind, t.ownerProblem(), t.rowSecurityProblem(), t.identityProblem(), t.columnProblem()}
	return slices.DeleteFunc(problems, func(p *Problem) bool { return p == nil })
}

func (t *Table) kindProblem() *Problem {
	if t.PartitionOf != "" {
		return Refuse("partition", "put the policy on "+t.PartitionOf, "%s is a partition of %s", t.Name, t.PartitionOf)
	}
	if t.OID < 16384 {
		return Refuse("not_a_table", "name one of your own tables", "%s belongs to PostgreSQL", t.Name)
	}
	kinds := map[string]string{"v": "a view", "m": "a materialized view", "f": "a foreign table"}
	for _, r := range t.Relations() {
		if r.Kind != "r" && r.Kind != "p" {
			kind := kinds[r.Kind]
			if kind == "" {
				kind = "not a table"
			}
			return Refuse("not_a_table", "put the policy on an ordinary or partitioned table that holds the rows",
				"%s is %s, and logical replication carries only tables", r.Name, kind)
		}
		if !r.Logged {
			return Refuse("unlogged", "ALTER TABLE "+pg.Table(r.Name)+" SET LOGGED;",
				"%s is unlogged, so its changes never reach the WAL", r.Name)
		}
	}
	return nil
}

func (t *Table) ownerProblem() *Problem {
	if !t.Owned {
		return Refuse("ownership", "GRANT <the table's owner> TO <pgstow's role>; or ALTER TABLE "+pg.Table(t.Name)+" OWNER TO <pgstow's role>;",
			"pgstow's role does not own %s, and only an owner can publish a table", t.Name)
	}
	return nil
}

func (t *Table) rowSecurityProblem() *Problem {
	if t.RowSecurity {
		return rowSecurityProblem(t.Name)
	}
	return nil
}

func rowSecurityProblem(name model.TableName) *Problem {
	return Refuse("row_security", "ALTER ROLE <pgstow's role> BYPASSRLS; or, for an owner, ALTER TABLE "+pg.Table(name)+" NO FORCE ROW LEVEL SECURITY;",
		"row security on %s could hide rows from pgstow", name)
}

func (t *Table) identityProblem() *Problem {
	for _, r := range t.Relations() {
		if r.Kind != "r" {
			continue
		}
		full := "ALTER TABLE " + pg.Table(r.Name) + " REPLICA IDENTITY FULL;"
		switch {
		case r.Identity == "f" && len(t.Virtual) > 0:
			return Refuse("replica_identity", "give "+t.Name.String()+" a primary key and REPLICA IDENTITY DEFAULT",
				"%s has replica identity FULL and the virtual column %s; published, it would reject UPDATE and DELETE", r.Name, t.Virtual[0])
		case r.Identity == "f":
		case (r.Identity == "n" || len(r.IdentityKey) == 0) && t.UniqueIndex != "" && r.UniqueIndex != "":
			return Refuse("replica_identity", t.useUniqueIndex()+" or, at more cost in WAL, "+full,
				"%s has no replica identity; published, it would reject UPDATE and DELETE", r.Name)
		case r.Identity == "n" || len(r.IdentityKey) == 0:
			return Refuse("replica_identity", "add a primary key that is not deferrable (with REPLICA IDENTITY DEFAULT), or name a unique index with REPLICA IDENTITY USING INDEX, or "+full,
				"%s has no replica identity; published, it would reject UPDATE and DELETE", r.Name)
		case t.Shape.Keyless() || slices.ContainsFunc(t.Shape.Key, func(k string) bool { return !slices.Contains(r.IdentityKey, k) }):
			return Refuse("replica_identity", "give "+t.Name.String()+" a primary key that every partition uses, or on each partition "+full,
				"the replica identity of partition %s does not identify a row of %s", r.Name, t.Name)
		}
	}
	return nil
}

// useUniqueIndex is the SQL that makes an existing unique index the replica identity of the table and of its partitions.
func (t *Table) useUniqueIndex() string {
	var statements []string
	for _, r := range t.Relations() {
		if r.UniqueIndex != "" && (r.Identity == "n" || len(r.IdentityKey) == 0) {
			statements = append(statements, fmt.Sprintf("ALTER TABLE %s REPLICA IDENTITY USING INDEX %s;", pg.Table(r.Name), pg.Ident(r.UniqueIndex)))
		}
	}
	return strings.Join(statements, " ")
}

func (t *Table) columnProblem() *Problem {
	if n := len(t.Shape.Columns); n == 0 || n > MaxColumns {
		return Refuse("columns", "choose or split the table so that it fits", "%s has %d columns; pgstow mirrors 1 to %d", t.Name, n, MaxColumns)
	}
	for _, c := range t.Shape.Columns {
		if strings.HasPrefix(c.Name, "_stow_") {
			return Refuse("columns", fmt.Sprintf("ALTER TABLE %s RENAME %s TO <another name>;", pg.Table(t.Name), pg.Ident(c.Name)),
				"column %s of %s begins with _stow_, which the archive uses for its own", c.Name, t.Name)
		}
		if c.Computed && slices.Contains(t.Shape.Key, c.Name) {
			return Refuse("replica_identity", "identify rows by other columns, with REPLICA IDENTITY USING INDEX, or upgrade to PostgreSQL 18",
				"the key of %s has the generated column %s, which this server leaves out of the replica identity", t.Name, c.Name)
		}
	}
	return nil
}

// RemovalProblem says why the policy's rows must not be deleted, although its tables can be mirrored.
func (f *Family) RemovalProblem() *Problem {
	if problems := f.RemovalProblems(); len(problems) > 0 {
		return problems[0]
	}
	return nil
}

// RemovalProblems lists every such reason.
func (f *Family) RemovalProblems() (problems []*Problem) {
	for _, t := range f.Members {
		for _, r := range t.Relations() {
			if len(r.DeleteTriggers) > 0 && !f.Policy.AllowDeleteTriggers {
				problems = append(problems, Refuse("delete_triggers", "set allow_delete_triggers: true in the policy if it may fire for archived rows",
					"%s has the DELETE trigger or rule %s", r.Name, r.DeleteTriggers[0]))
			}
		}
	}
	for _, ref := range slices.Concat(f.Outside, f.Unlink) {
		if !ref.Readable {
			problems = append(problems, Refuse("privileges", "GRANT SELECT ON "+pg.Table(ref.ChildName)+" TO <pgstow's role>;",
				"%s references %s, and pgstow's role cannot read it", ref.ChildName, f.Member(ref.Parent).Name))
		}
		if ref.RowSecurity {
			problems = append(problems, rowSecurityProblem(ref.ChildName))
		}
	}
	for _, ref := range f.Unlink {
		if problem := ref.unlinkProblem(); problem != nil {
			problems = append(problems, problem)
		}
	}
	if f.Policy.KeepLast != nil && slices.ContainsFunc(f.Follow, func(r Reference) bool { return r.Child == f.Root().OID }) {
		problems = append(problems, Refuse("keep_last", "take the table out of its own children, or remove keep_last",
			"%s is among its own children, so a row that keep_last protects could leave with its parent", f.Root().Name))
	}
	return problems
}
