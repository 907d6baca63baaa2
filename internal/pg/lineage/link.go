package lineage

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// SameColumns reports whether two links join the same columns.
func SameColumns(a, b model.Link) bool {
	return a.Child == b.Child && a.Parent == b.Parent && slices.Equal(a.ChildColumns, b.ChildColumns) && slices.Equal(a.ParentColumns, b.ParentColumns)
}

// Same reports whether two links join the same rows.
func Same(a, b model.Link) bool {
	return SameColumns(a, b) && a.Where == b.Where && slices.Equal(a.Equality, b.Equality)
}

// end is one side of a link.
type end struct {
	*table
	columns []model.Column
	// forms hold, for each column, the SQL around it that makes equal keys compare equal.
	forms []string
}

// keys lists the end's columns in the form in which they are compared. prefix is empty, or an alias and a dot.
func (e end) keys(prefix string) []string {
	keys := make([]string, len(e.columns))
	for i, c := range e.columns {
		keys[i] = fmt.Sprintf(e.forms[i], prefix+pg.Ident(c.Name))
	}
	return keys
}

// isKey reports whether the table's own index on its key serves the end.
func (e end) isKey() bool {
	key := e.Shape.KeyColumns()
	return len(key) >= len(e.columns) && slices.Equal(e.keys(""), pg.Each(key[:len(e.columns)], func(c model.Column) string { return pg.Ident(c.Name) }))
}

// join is a link, ready for SQL.
type join struct {
	model.Link
	parent, child end
	// indexed tells whether the cold tables have an index for either end.
	indexed bool
}

func equal(left, right []string) string {
	terms := make([]string, len(left))
	for i := range left {
		terms[i] = left[i] + " = " + right[i]
	}
	return strings.Join(terms, " AND ")
}

// on is the condition that the child c points at a parent with the given alias.
func (j *join) on(parent string) string { return equal(j.parent.keys(parent+"."), j.child.keys("c.")) }

// pointing narrows a FROM item of child rows to those that the link's own condition admits.
func (j *join) pointing(from string) string {
	if j.Where == "" {
		return from
	}
	return fmt.Sprintf("(SELECT * FROM %s AS %s WHERE %s)", from, j.child.alias(), pg.Enclose(j.Where))
}

func (s *Space) newJoin(ctx context.Context, link model.Link) (*join, error) {
	j := &join{Link: link, parent: end{table: s.tables[link.Parent]}, child: end{table: s.tables[link.Child]}}
	for i, id := range link.ParentColumns {
		parent, child := j.parent.Shape.Columns[id-1], j.child.Shape.Columns[link.ChildColumns[i]-1]
		equality := equalityOf(parent)
		if i < len(link.Equality) {
			equality = link.Equality[i]
		}
		form, err := s.form(ctx, equality, parent.OID != child.OID && (textual(parent) || textual(child)))
		if err != nil {
			return nil, fmt.Errorf("the archive cannot compare %s of %s as the source does: %w", model.Spell(child.Name), j.child.Name, err)
		}
		j.parent.columns, j.parent.forms = append(j.parent.columns, parent), append(j.parent.forms, form)
		j.child.columns, j.child.forms = append(j.child.columns, child), append(j.child.forms, form)
	}
	return j, nil
}

// equalityOf is what a column's type alone says about how it compares.
func equalityOf(c model.Column) model.Equality {
	return model.Equality{IgnoreCase: strings.HasSuffix(c.SourceBase, "citext"), IgnoreBlanks: c.OID == pgtype.BPCharOID}
}

func textual(c model.Column) bool {
	return c.OID == pgtype.TextOID || c.OID == pgtype.VarcharOID || c.OID == pgtype.BPCharOID || c.OID == pgtype.NameOID
}

// form is a format for a column's name that compares as the source does.
func (s *Space) form(ctx context.Context, e model.Equality, asText bool) (string, error) {
	form := "%s"
	if asText || e != (model.Equality{}) {
		form += "::text"
	}
	if e.IgnoreBlanks {
		form = "rtrim(" + form + ", ' ')"
	}
	if e.IgnoreCase {
		// The archive's own locale may be C, which folds only ASCII.
		var collate string
		err := s.db.QueryRow(ctx, `SELECT coalesce(' COLLATE ' || to_regcollation('pg_catalog."und-x-icu"')::text, '')`).Scan(&collate)
		return "lower(" + form + collate + ")", err
	}
	if e.Locale == "" {
		return form, nil
	}
	options := "provider = icu, deterministic = false, locale = " + pg.Literal(e.Locale)
	if e.Rules != "" {
		options += ", rules = " + pg.Literal(e.Rules)
	}
	name := "pgstow.like_source_" + shortHash(options)
	_, err := s.db.Exec(ctx, fmt.Sprintf("SELECT pg_advisory_xact_lock(1885827958, hashtext('%s')); CREATE COLLATION IF NOT EXISTS %[1]s (%s)", name, options))
	return "(" + form + " COLLATE " + name + ")", err
}

func shortHash(text string) string {
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%x", sum[:6])
}
