package access

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
)

// Table is a table of one source. With no Name it stands for the whole source, and with no Source
// for the whole system.
type Table struct {
	Source string
	Name   model.TableName
}

// System is what only an admin, or the metrics role, has any right to.
var System Table

// TableOf names a table from the way that executions, alerts and policies spell it. An empty
// table gives the whole source.
func TableOf(source, table string) Table {
	name, _ := model.ParseTableName(table) // What does not parse needs the right to the whole source.
	return Table{source, name}
}

// String is the full name, source.schema.table, which no later source or table can make ambiguous.
func (t Table) String() string {
	if t.Name.Name == "" {
		return t.Source
	}
	return t.Source + "." + model.Spell(t.Name.Schema) + "." + model.Spell(t.Name.Name)
}

// ParseFull reads source.schema.table, or source.table for a table in public.
func ParseFull(text string) (Table, bool) {
	switch parts, _ := model.SplitName(text); len(parts) {
	case 2:
		return Table{parts[0], model.TableName{Schema: "public", Name: parts[1]}}, true
	case 3:
		return Table{parts[0], model.TableName{Schema: parts[1], Name: parts[2]}}, true
	}
	return Table{}, false
}

// The ways in which a name fails to give one table.
var (
	ErrUnknownTable   = errors.New("no such table")
	ErrAmbiguousTable = errors.New("more than one table has that name")
)

// Find picks the table that text names: source.schema.table, source.table, or a shorter name that
// fits only one.
func Find(text string, among []Table) (Table, error) {
	parts, err := model.SplitName(text)
	if err != nil {
		return Table{}, err
	}
	if full, ok := ParseFull(text); ok && slices.Contains(among, full) {
		return full, nil
	}
	var found []Table
	for _, t := range among {
		short := slices.Equal(parts, []string{t.Name.Name}) || slices.Equal(parts, []string{t.Source, t.Name.Name}) ||
			slices.Equal(parts, []string{t.Name.Schema, t.Name.Name})
		if short && !slices.Contains(found, t) {
			found = append(found, t)
		}
	}
	switch len(found) {
	case 0:
		return Table{}, fmt.Errorf("%w: %s", ErrUnknownTable, text)
	case 1:
		return found[0], nil
	}
	return Table{}, fmt.Errorf("%w: write it in full, as %s or %s", ErrAmbiguousTable, found[0], found[1])
}
