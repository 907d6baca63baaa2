package model

import (
	"reflect"
	"slices"
	"time"
)

// EarlierPolicy is a replaced policy that still limits what may leave the archive, because of purge_delay.
// Until it ends, a row goes only if this policy and the current one both let it.
type EarlierPolicy struct {
	// Policy has nothing but its Table if the table had none.
	Policy Policy    `json:"policy"`
	Until  time.Time `json:"until"`
	// ChangedBy is the author of the change that replaced it.
	ChangedBy string `json:"changed_by"`
}

// PendingPurge is a change that will let more history go, once purge_delay has passed.
type PendingPurge struct {
	// Table is TableName.String. It is empty for a shorter purge_delay.
	Table string `json:"table"`
	// Change says what was changed, and names no value of any row.
	Change    string    `json:"change"`
	ChangedBy string    `json:"changed_by"`
	At        time.Time `json:"at"`
	// Rows counts the table's rows that only the delay keeps now. It is absent if they could not be counted in time.
	Rows *int64 `json:"rows,omitempty"`
}

// Loosening says how a change from an earlier policy could let more history go, or is empty if it cannot.
// It may name a change that turns out to take no row.
func (p Policy) Loosening(earlier Policy) string {
	forgets := p.OnSourceDelete == Forget
	switch {
	case earlier.Hold && !p.Hold:
		return "the policy's hold was lifted"
	case forgets && earlier.OnSourceDelete != Forget:
		return "on_source_delete became forget"
	case (forgets || p.Purges()) && !p.SameChildren(earlier) && !p.Children.IsZero():
		return "children or references changed"
	case !p.Purges():
		return ""
	case !earlier.Purges():
		return "purge_after was set"
	case p.purgeClock() != earlier.purgeClock():
		return "what purge_after counts from changed"
	case shorter(p.PurgeAfter, earlier.PurgeAfter):
		return "purge_after became " + string(p.PurgeAfter)
	case !keepsAsLong(p, earlier):
		return "overrides changed"
	}
	return ""
}

// SameChildren reports whether two policies follow the same keys.
func (p Policy) SameChildren(o Policy) bool {
	return p.Children.All == o.Children.All && p.Children.Owned == o.Children.Owned && slices.Equal(p.Children.Tables, o.Children.Tables) &&
		(p.Children.IsZero() || reflect.DeepEqual(p.References, o.References))
}

// purgeClock lists the keys that decide from when a row's time in the archive counts.
func (p Policy) purgeClock() [5]string {
	if p.PurgeFrom != PurgeFromAge {
		return [5]string{}
	}
	return [5]string{p.PurgeFrom, p.AgeColumn, p.AgeExpression, p.AgeUnit, p.TimeZone}
}

// PurgeOverrides lists the overrides that a purge must judge: up to the last one with a purge_after, since
// the first that matches wins.
func (p Policy) PurgeOverrides() []Override {
	var judged []Override
	for i, o := range p.Overrides {
		if o.PurgeAfter != "" {
			judged = p.Overrides[:i+1]
		}
	}
	return judged
}

// PurgeAge is the age at which an override's rows leave the archive. The zero Override stands for all other rows.
func (p Policy) PurgeAge(o Override) Age {
	switch {
	case o.PurgeAfter != "":
		return o.PurgeAfter
	case p.PurgeAfter != "":
		return p.PurgeAfter
	}
	return Never
}

func keepsAsLong(p, earlier Policy) bool {
	return slices.EqualFunc(p.PurgeOverrides(), earlier.PurgeOverrides(), func(now, was Override) bool {
		return now.Where == was.Where && !shorter(p.PurgeAge(now), earlier.PurgeAge(was))
	})
}

// shorter reports whether age a can be less than age b. An unset age is for ever.
func shorter(a, b Age) bool {
	if !a.finite() || !b.finite() {
		return a.finite()
	}
	// Months differ in length, so the ages are laid against each month of four years.
	for month := range 48 {
		at := time.Date(2024, time.Month(month+1), 1, 0, 0, 0, 0, time.UTC)
		if a.Or("").Before(at).After(b.Or("").Before(at)) {
			return true
		}
	}
	return false
}
