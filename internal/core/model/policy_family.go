package model

import (
	"reflect"
	"slices"
)

// KeepsFamilyOf reports whether p still takes along every child row that old does, judged by the keys alone.
// A legal hold reaches children through its policy, so a change that fails this could release them.
func (p Policy) KeepsFamilyOf(old Policy) bool {
	for _, was := range old.References {
		if !slices.ContainsFunc(p.References, func(r Reference) bool { return reflect.DeepEqual(r, was) }) {
			return false
		}
	}
	switch {
	case p.Children.All:
		return true
	case old.Children.All || old.Children.Owned:
		return old.Children.Owned && p.Children.Owned
	}
	// A listed table may be reached by a key that owned does not follow, so each entry must stay.
	return !slices.ContainsFunc(old.Children.Tables, func(entry string) bool { return !slices.Contains(p.Children.Tables, entry) })
}
