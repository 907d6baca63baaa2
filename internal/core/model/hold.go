package model

import (
	"cmp"
	"errors"
	"strings"
	"time"
)

// Hold is a legal hold on the rows of a table that meet a condition, now or later, and on their children.
type Hold struct {
	// Name is unique among all sources.
	Name   string `json:"name"`
	Source string `json:"source"`
	// Table is TableName.String.
	Table string `json:"table"`
	// Where is a SQL condition over the table's columns in the archive.
	Where string `json:"where,omitempty"`
	// Filter is the API's filter from which Where was made, if it was.
	Filter string `json:"filter,omitempty"`
	Reason string `json:"reason"`
	// Columns gives the archive's ID of each column that Where names, so that another column of that name is noticed.
	Columns  map[string]int `json:"columns,omitempty"`
	PlacedBy string         `json:"placed_by"`
	PlacedAt time.Time      `json:"placed_at"`
	// LiftedBy and EndsAt are set once the hold is lifted. It binds until then, which purge_delay decides.
	LiftedBy string     `json:"lifted_by,omitempty"`
	EndsAt   *time.Time `json:"ends_at,omitempty"`
}

// Binds reports whether the hold is in force at a time.
func (h Hold) Binds(at time.Time) bool { return h.EndsAt == nil || h.EndsAt.After(at) }

const maxReasonBytes = 2000

// Validate checks all that needs no database. Its error is a *KeyError.
func (h Hold) Validate() error {
	_, table := ParseTableName(h.Table)
	var reason, where error
	if strings.TrimSpace(h.Reason) == "" || len(h.Reason) > maxReasonBytes || strings.ContainsRune(h.Reason, 0) {
		reason = errors.New("say why the rows are held, such as the case's number, in up to 2,000 characters")
	}
	if strings.TrimSpace(h.Where) == "" {
		where = errors.New("say which rows are held, such as customer_id = 42; true holds all of them")
	}
	return cmp.Or(inKey("name", CheckLabel(h.Name)), inKey("table", table), inKey("where", cmp.Or(where, CheckCondition(h.Where))), inKey("reason", reason))
}

// HoldStatus is a hold as `status` shows it.
type HoldStatus struct {
	Name   string     `json:"name"`
	Table  string     `json:"table"`
	EndsAt *time.Time `json:"ends_at,omitempty"`
	// Problem says why its condition can no longer be evaluated. It then holds the whole table.
	Problem string `json:"problem,omitempty"`
}

// HeldRows counts the rows of one table that a hold covers.
type HeldRows struct {
	Table    string `json:"table"`
	Live     int64  `json:"live"`
	Archived int64  `json:"archived"`
}

// The kinds of alert about what may leave the archive.
const (
	AlertHoldBroken    = "hold_broken"
	AlertPurgePending  = "purge_pending"
	AlertErasureUndone = "erasure_undone"
)
