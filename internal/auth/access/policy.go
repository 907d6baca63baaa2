package access

import (
	"reflect"
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
)

// ChangedSQL names a key in which next has other SQL than old, or is empty. Only an admin may make such a change.
func ChangedSQL(old, next model.Policy) (key string) {
	sameWhere := func(a, b model.Override) bool { return a.Where == b.Where }
	switch {
	case old.Where != next.Where:
		return "where"
	case old.AgeExpression != next.AgeExpression:
		return "age_expression"
	case !slices.EqualFunc(old.Overrides, next.Overrides, sameWhere): // The first that matches applies, so order counts.
		return "overrides"
	case !keepsConditions(old.References, next.References) || !keepsConditions(next.References, old.References):
		return "references"
	}
	return ""
}

// keepsConditions reports whether every reference of a table that has a where among those in from is also in to.
// It covers the table's references without a where too, since adding one would override the condition.
func keepsConditions(from, to []model.Reference) bool {
	conditional := map[model.TableName]bool{}
	for _, r := range slices.Concat(from, to) {
		if r.Where != "" {
			conditional[nameOf(r.Table)] = true
		}
	}
	return !slices.ContainsFunc(from, func(r model.Reference) bool { return conditional[nameOf(r.Table)] && !hasReference(to, r) })
}

func hasReference(among []model.Reference, r model.Reference) bool {
	return slices.ContainsFunc(among, func(other model.Reference) bool {
		return nameOf(other.Table) == nameOf(r.Table) && nameOf(other.To) == nameOf(r.To) && other.Where == r.Where &&
			slices.Equal(other.Columns, r.Columns) && slices.Equal(other.ToColumns, r.ToColumns)
	})
}

// nameOf reads the table of an entry in children, unlink or references. Validation has refused one that does not parse.
func nameOf(entry string) model.TableName {
	key, _ := model.ParseKeyName(entry)
	return key.Table
}

// NamedTables lists the tables that a policy names in children, unlink and references.
func NamedTables(p model.Policy) []model.TableName {
	entries := slices.Concat(p.Children.Tables, p.Unlink.Keys)
	for _, r := range p.References {
		if entries = append(entries, r.Table); r.To != "" {
			entries = append(entries, r.To)
		}
	}
	names := make([]model.TableName, len(entries))
	for i, entry := range entries {
		names[i] = nameOf(entry)
	}
	return names
}

// SameLinks reports whether two policies have the same children, unlink and references.
func SameLinks(a, b model.Policy) bool {
	return a.KeepsFamilyOf(b) && b.KeepsFamilyOf(a) && a.Unlink.All == b.Unlink.All && slices.Equal(a.Unlink.Keys, b.Unlink.Keys)
}

// DeletesHistory reports whether a policy ever takes rows out of the archive, or keeps them from it.
func DeletesHistory(p model.Policy) bool {
	purges := func(o model.Override) bool { return o.PurgeAfter != "" && o.PurgeAfter != model.Never }
	return p.PurgeAfter != "" || p.OnSourceDelete == model.Forget || slices.ContainsFunc(p.Overrides, purges)
}

// EndangersHistory reports whether next could delete history that old would keep, or delete it sooner.
// It lists the changes that are known to be safe, so a new key counts as dangerous until it is listed.
func EndangersHistory(old, next model.Policy) bool {
	if !DeletesHistory(next) {
		return false
	}
	rest := next
	rest.Hold, rest.Schedule, rest.Window, rest.TierAfter, rest.Reclaim = old.Hold, old.Schedule, old.Window, old.TierAfter, old.Reclaim
	rest.Pace, rest.BatchRows, rest.MaxRowsPerSecond, rest.MaxReplicaLag = old.Pace, old.BatchRows, old.MaxRowsPerSecond, old.MaxReplicaLag
	if next.Paused {
		rest.Paused = old.Paused
	}
	if next.OnSourceDelete != model.Forget {
		rest.OnSourceDelete = old.OnSourceDelete
	}
	if next.ArchiveAfter == "" || noShorter(next.ArchiveAfter, old.ArchiveAfter) {
		rest.ArchiveAfter = old.ArchiveAfter
	}
	if next.PurgeAfter == "" || noShorter(next.PurgeAfter, old.PurgeAfter) {
		rest.PurgeAfter = old.PurgeAfter
	}
	if slices.EqualFunc(next.Overrides, old.Overrides, func(a, b model.Override) bool {
		return a.Where == b.Where && noShorter(a.ArchiveAfter, b.ArchiveAfter) && noShorter(a.PurgeAfter, b.PurgeAfter)
	}) {
		rest.Overrides = old.Overrides
	}
	return !reflect.DeepEqual(rest, old)
}

// noShorter reports whether a is certainly at least as long as b. An unset age compares only with another.
func noShorter(a, b model.Age) bool {
	if a == b || a == model.Never {
		return true
	}
	spanA, errA := a.Span()
	spanB, errB := b.Span()
	return a != "" && b != "" && errA == nil && errB == nil && spanA.Duration() >= spanB.Duration()
}
