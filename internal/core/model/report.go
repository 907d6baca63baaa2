package model

import (
	"slices"
	"time"
)

// Severity grades a finding or an alert.
type Severity string

// An error stops the work that it is about; a warning does not.
const (
	Warning Severity = "warning"
	Error   Severity = "error"
)

// Finding is one result of the preflight.
type Finding struct {
	Severity Severity `json:"severity"`
	// Code names the check, for scripts.
	Code   string `json:"code"`
	Source string `json:"source"`
	// Table is the policy concerned, as TableName.String. It is empty when the whole source is.
	Table   string `json:"table,omitempty"`
	Message string `json:"message"`
	// Fix is the SQL or the setting that corrects it.
	Fix string `json:"fix"`
}

// CodeUnreachable marks a database that did not answer. That is a failure to retry, not a refusal.
const CodeUnreachable = "unreachable"

// Findings is the outcome of a preflight.
type Findings []Finding

// Failed reports whether any finding is an error.
func (f Findings) Failed() bool {
	return slices.ContainsFunc(f, func(one Finding) bool { return one.Severity == Error })
}

// Alert is a condition that needs attention.
type Alert struct {
	// Kind, Source and Table identify the condition; raising it again updates it.
	Kind     string   `json:"kind"`
	Source   string   `json:"source,omitempty"`
	Table    string   `json:"table,omitempty"`
	Severity Severity `json:"severity"`
	Message  string   `json:"message"`
}

// Alerts receives alerts. Its methods never block, and work while the archive is down.
type Alerts interface {
	Raise(Alert)
	// Resolve ends the alert of that kind, source and table, if there is one. It is cheap to repeat.
	Resolve(kind, source, table string)
}

// The kinds of alert that a worker raises.
const (
	AlertMirrorDown      = "mirror_down"
	AlertLag             = "lag"
	AlertWALHeld         = "wal_held"
	AlertRepair          = "repair"
	AlertReconcile       = "reconcile"
	AlertTableBroken     = "table_broken"
	AlertExecutionFailed = "execution_failed"
	AlertRemovalHeld     = "removal_held"
	AlertFallingBehind   = "falling_behind"
)

// Progress shows long work: as a bar on a terminal, else as log lines.
type Progress interface {
	// Start begins a task of about total rows; zero means unknown.
	Start(label string, total int64) Task
}

// Task is one piece of long work. Its methods are safe for concurrent use.
type Task interface {
	Add(rows int64)
	Done()
}

// TableState is where a table's mirror stands.
type TableState string

// The states of a table. Rows are removed only while it is mirroring.
const (
	Pending     TableState = "pending"     // no worker has seen the policy yet
	Copying     TableState = "copying"     // the first copy
	Mirroring   TableState = "mirroring"   // in step with the stream
	Reconciling TableState = "reconciling" // being compared with the source and repaired
	Stalled     TableState = "stalled"     // only in status: no change reaches it, and Reason says why
	Broken      TableState = "broken"      // unpublished until someone corrects it; Reason says how
	Dropped     TableState = "dropped"     // gone from the source
	Detached    TableState = "detached"    // no policy covers it any more
)

// SourceStatus is a source as `status` shows it.
type SourceStatus struct {
	Source string `json:"source"`
	// Running tells whether a worker serves the source now, on any node.
	Running bool `json:"running"`
	// WALHeldBytes is the WAL that the slot keeps on the source; LagBytes is the part not yet mirrored.
	WALHeldBytes int64   `json:"wal_held_bytes"`
	LagBytes     int64   `json:"lag_bytes"`
	LagSeconds   float64 `json:"lag_seconds"`
	// RemovalHeld says why nothing is removed until an admin accepts it.
	RemovalHeld string `json:"removal_held,omitempty"`
	// Holds are the holds on rows, and PendingPurges the changes that wait for purge_delay.
	Holds         []HoldStatus   `json:"holds,omitempty"`
	PendingPurges []PendingPurge `json:"pending_purges,omitempty"`
	// UndoneErasures are those that a restore of the archive from a backup has undone.
	UndoneErasures []Erasure `json:"undone_erasures,omitempty"`
	// Error says which database did not answer; the other fields hold what could be read.
	Error  string        `json:"error,omitempty"`
	Tables []TableStatus `json:"tables"`
}

// TableStatus is a mirrored table as `status` shows it. SourceRows and LiveRows are estimates.
type TableStatus struct {
	Table string `json:"table"`
	// Parents lists the policies that have this table among their children.
	Parents      []string   `json:"parents,omitempty"`
	State        TableState `json:"state"`
	Reason       string     `json:"reason,omitempty"`
	Paused       bool       `json:"paused"`
	Hold         bool       `json:"hold"`
	LagSeconds   float64    `json:"lag_seconds"`
	SourceRows   int64      `json:"source_rows"`
	SourceBytes  int64      `json:"source_bytes"`
	LiveRows     int64      `json:"live_rows"`
	ArchivedRows int64      `json:"archived_rows"`
	ArchiveBytes int64      `json:"archive_bytes"`
	TieredRows   int64      `json:"tiered_rows"`
	TieredBytes  int64      `json:"tiered_bytes"`
	// ReclaimableBytes estimates, from a sample, what reclaim would return on the source.
	ReclaimableBytes int64 `json:"reclaimable_bytes"`
	// OldestDue is the age value of the oldest row past its cutoff, where an index can tell.
	OldestDue *time.Time `json:"oldest_due,omitempty"`
	// FallingBehind tells whether rows fell due faster than the latest removal took them; LimitedBy says what slowed it most.
	FallingBehind bool       `json:"falling_behind,omitempty"`
	LimitedBy     string     `json:"limited_by,omitempty"`
	LastExecution *Execution `json:"last_execution"`
	NextExecution *time.Time `json:"next_execution"`
}

// ArchivePosition is the store's note of how far a source's archive had come. An archive found behind it
// was restored from an older backup.
type ArchivePosition struct {
	// Generation grows when the source's WAL positions start anew.
	Generation int64  `json:"generation"`
	LSN        uint64 `json:"lsn"`
}
