// Package custody says which policies and legal holds govern each table's history. It goes by the links that the
// archive has recorded, not by the source's present foreign keys, and by every name that a table has had.
package custody

import (
	"fmt"
	"slices"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/lineage"
)

// Map is a source's policies and holds, laid over its tables in the archive at one moment.
type Map struct {
	Spec   model.Spec
	Tables []archive.Table
	// Links lists each link of every family once, ended ones too.
	Links []model.Link
}

// New leaves out the holds and the earlier policies that have ended.
func New(spec model.Spec, tables []archive.Table) Map {
	now := time.Now()
	spec.Holds = slices.DeleteFunc(slices.Clone(spec.Holds), func(h model.Hold) bool { return !h.Binds(now) })
	spec.Earlier = slices.DeleteFunc(slices.Clone(spec.Earlier), func(e model.EarlierPolicy) bool { return !e.Until.After(now) })
	m := Map{Spec: spec, Tables: tables}
	for _, t := range tables {
		for _, link := range t.Links {
			i := slices.IndexFunc(m.Links, func(l model.Link) bool { return lineage.Same(l, link) })
			if i < 0 {
				m.Links = append(m.Links, link)
			} else if link.Ended == "" {
				m.Links[i] = link
			}
		}
	}
	return m
}

// Table finds a table's record. It is zero if there is none.
func (m Map) Table(id int32) archive.Table {
	if i := slices.IndexFunc(m.Tables, func(t archive.Table) bool { return t.ID == id }); i >= 0 {
		return m.Tables[i]
	}
	return archive.Table{}
}

// Above lists a table, and every table that has it among its children at any depth.
func (m Map) Above(id int32) []archive.Table {
	above := []archive.Table{m.Table(id)}
	for i := 0; i < len(above); i++ {
		for _, link := range m.Links {
			if link.Child == above[i].ID && !Has(above, link.Parent) {
				above = append(above, m.Table(link.Parent))
			}
		}
	}
	return above
}

// Below is a table with all its children, whichever policies they left under.
func (m Map) Below(id int32) archive.Family {
	ids, links := lineage.Reach(id, m.Links)
	f := archive.Family{Links: links}
	for _, id := range ids {
		f.Tables = append(f.Tables, m.Table(id))
	}
	return f
}

// Has reports whether a table is among some.
func Has(tables []archive.Table, id int32) bool {
	return slices.ContainsFunc(tables, func(t archive.Table) bool { return t.ID == id })
}

func governs(p model.Policy, t archive.Table) bool {
	return p.Name() == t.Name || p.Name().String() == t.PolicyName
}

// WasNamed reports whether a table has, or ever had, a name. A hold under that name covers it.
func WasNamed(t archive.Table, name string) bool {
	return t.Name.String() == name || t.PolicyName == name || slices.Contains(t.RenamedFrom, name)
}

// Policy finds a table's own policy.
func (m Map) Policy(t archive.Table) (model.Policy, bool) {
	if p, found := m.Spec.Policy(t.Name); found {
		return p, true
	}
	if i := slices.IndexFunc(m.Spec.Policies, func(p model.Policy) bool { return governs(p, t) }); i >= 0 {
		return m.Spec.Policies[i], true
	}
	return model.Policy{}, false
}

// Earlier lists the replaced policies that still limit what leaves a table's history.
func (m Map) Earlier(t archive.Table) []model.EarlierPolicy {
	return slices.DeleteFunc(slices.Clone(m.Spec.Earlier), func(e model.EarlierPolicy) bool { return !governs(e.Policy, t) })
}

// Independent reports whether a table's history is not its parents' to decide about: it has a policy of its
// own, or had one within purge_delay.
func (m Map) Independent(t archive.Table) bool {
	_, own := m.Policy(t)
	return own || len(m.Earlier(t)) > 0
}

// Family is the history that a table's policy decides about: its own, and that of the children which have no
// policy. A child whose key the source has dropped stays in it. One that the policy no longer lists does not.
func (m Map) Family(root archive.Table, p model.Policy) archive.Family {
	root.Links = slices.DeleteFunc(slices.Clone(root.Links), func(l model.Link) bool {
		return l.Ended == model.LinkUnlisted || l.Ended == "" && p.Children.IsZero()
	})
	return archive.FamilyOf(root, m.Tables, func(child archive.Table) bool { return !m.Independent(child) })
}

// Forgets reports whether every policy that decides about a table's history has on_source_delete: forget.
// delayed tells that an earlier one did not, and still counts.
func (m Map) Forgets(t archive.Table) (forgets, delayed bool) {
	heads := []archive.Table{t}
	if _, own := m.Policy(t); !own {
		heads = slices.DeleteFunc(slices.Clone(m.Tables), func(head archive.Table) bool {
			_, own := m.Policy(head)
			return !own || !slices.ContainsFunc(head.Links, func(l model.Link) bool { return l.Child == t.ID && l.Ended == "" })
		})
	}
	for _, head := range heads {
		if p, _ := m.Policy(head); p.OnSourceDelete != model.Forget {
			return false, false
		}
	}
	for _, above := range m.Above(t.ID) {
		p, own := m.Policy(above)
		delayed = delayed || slices.ContainsFunc(m.Earlier(above), func(e model.EarlierPolicy) bool {
			return (Has(heads, above.ID) || !own) && (e.Policy.OnSourceDelete != model.Forget || above.ID != t.ID && !p.SameChildren(e.Policy))
		})
	}
	return len(heads) > 0, delayed
}

// OwnHold says which policy's hold is on the table itself, under any of its names. It is empty if none is.
func (m Map) OwnHold(t archive.Table) string {
	for _, p := range m.Spec.Policies {
		if p.Hold && WasNamed(t, p.Name().String()) {
			return "the legal hold of the policy for " + p.Name().String()
		}
	}
	return ""
}

// WholeHold says which policy's hold covers all of a table's history, its own or a parent's. It is empty if none does.
func (m Map) WholeHold(t archive.Table) string {
	for _, above := range m.Above(t.ID) {
		if hold := m.OwnHold(above); hold != "" {
			return hold
		}
		for _, e := range m.Spec.Earlier {
			if name := e.Policy.Name().String(); e.Policy.Hold && WasNamed(above, name) {
				return fmt.Sprintf("the lifted legal hold of the policy for %s, which purge_delay keeps in force until %s", name, Moment(e.Until))
			}
		}
	}
	return ""
}

// Moment spells a time for messages.
func Moment(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") }
