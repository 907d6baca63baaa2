package model

import "time"

// Kind is what an execution does.
type Kind string

// The kinds of execution.
const (
	KindArchive Kind = "archive"
	KindPurge   Kind = "purge"
	KindRestore Kind = "restore"
	KindVerify  Kind = "verify"
	KindReclaim Kind = "reclaim"
	KindTier    Kind = "tier"
)

// Status is how far an execution has come.
type Status string

// The statuses of an execution. Held means that it was not allowed to delete; Error says why.
const (
	Queued    Status = "queued"
	Running   Status = "running"
	Succeeded Status = "succeeded"
	Failed    Status = "failed"
	Cancelled Status = "cancelled"
	Held      Status = "held"
)

// Finished reports whether the status is final.
func (s Status) Finished() bool { return s != Queued && s != Running }

// Execution is one run of a policy.
type Execution struct {
	ID     int64  `json:"id"`
	Source string `json:"source"`
	// Table is TableName.String.
	Table  string `json:"table"`
	Kind   Kind   `json:"kind"`
	Status Status `json:"status"`
	// Rows counts the policy's own table; in a dry run, the rows that would go.
	Rows int64 `json:"rows"`
	// Blocked counts due rows left because they are referenced or locked.
	Blocked int64 `json:"blocked"`
	// Repaired counts rows that were wrong or missing in the mirror, and were copied again.
	Repaired   int64      `json:"repaired"`
	Cutoff     *time.Time `json:"cutoff"`
	StartedAt  *time.Time `json:"started_at"`
	FinishedAt *time.Time `json:"finished_at"`
	Error      string     `json:"error"`
	// RequestedBy is a username, or scheduler, or cli.
	RequestedBy string `json:"requested_by,omitempty"`
	Request
	Detail
}

// Request holds the options of an execution.
type Request struct {
	// Note is what a user wrote on the execution, at any time.
	Note string `json:"note,omitempty"`
	// DryRun counts and changes nothing.
	DryRun bool `json:"dry_run,omitempty"`
	// Repair makes a verify correct what it finds.
	Repair bool `json:"repair,omitempty"`
	// Restore is set for a restore.
	Restore *Restore `json:"restore,omitempty"`
	// Erase is set for an erasure.
	Erase *Erase `json:"erase,omitempty"`
}

// Restore says which archived rows go back to the source.
type Restore struct {
	// Where is a SQL condition over the table's columns in the archive.
	Where string `json:"where"`
	// Args are the values, as text, of $1, $2 and so on in Where.
	Args []string `json:"args,omitempty"`
	// Limits narrows each table of the family, by TableName.String, to the rows that the caller may
	// read. A restore that would bring back a child row outside its limit fails.
	Limits map[string]Condition `json:"limits,omitempty"`
	// Into names a table on the source to fill instead; it is created if absent.
	Into string `json:"into,omitempty"`
	// Keep is how long the policy leaves the restored rows alone. Default: 30d.
	Keep Age `json:"keep,omitempty"`
	// WithParents also brings back the archived rows that the restored ones reference.
	WithParents bool `json:"with_parents,omitempty"`
	// ParentsOnlyFrom, unless empty, lists the tables from which the caller may have such rows restored.
	ParentsOnlyFrom []string `json:"parents_only_from,omitempty"`
}

// Condition is SQL over one table's columns, and the text of its parameters from $1 on.
type Condition struct {
	SQL  string   `json:"sql"`
	Args []string `json:"args,omitempty"`
}

// Detail is what an execution reports beside its counts.
type Detail struct {
	// Total estimates Rows at the end, while the execution runs.
	Total int64 `json:"total,omitempty"`
	// Differences counts the rows that a verify found wrong, missing or extra, and left so.
	Differences int64 `json:"differences,omitempty"`
	// Children counts the rows of each child table.
	Children map[string]int64 `json:"children,omitempty"`
	// Overrides counts the rows of the policy's own table by the override that applied to them.
	Overrides map[string]int64 `json:"overrides,omitempty"`
	// Unlinked counts, for each key under unlink, the rows whose pointer was cleared or, in a restore, set again.
	Unlinked map[string]int64 `json:"unlinked,omitempty"`
	// LimitedBy says what slowed a removal most, if anything did.
	LimitedBy string `json:"limited_by,omitempty"`
	// FallingBehind marks a removal during which rows fell due faster than they left.
	FallingBehind bool `json:"falling_behind,omitempty"`
	// Bytes is the space that a reclaim returned on the source, and ArchiveBytes in the archive. A dry run estimates them.
	Bytes        *int64 `json:"bytes,omitempty"`
	ArchiveBytes int64  `json:"archive_bytes,omitempty"`
	// RoomBytes estimates the free disk that a reclaim needs on the source for a while.
	RoomBytes int64 `json:"room_bytes,omitempty"`
	// Family is drawn by a dry run.
	Family *FamilyNode `json:"family,omitempty"`
	// Certificate is an erasure's.
	Certificate *Certificate `json:"certificate,omitempty"`
	// Notes are things worth knowing that are not failures.
	Notes []string `json:"notes,omitempty"`
}

// FamilyNode is one table in the tree of what leaves with a policy's rows, or of what holds them back.
type FamilyNode struct {
	Table string `json:"table"`
	// Via is the foreign key to the table above. It is empty at the root.
	Via string `json:"via,omitempty"`
	// Rows counts the distinct rows that belong to due rows through that key.
	Rows int64 `json:"rows"`
	// Outside marks a table that is not among the children. It holds back Blocks rows of the table above.
	Outside bool  `json:"outside,omitempty"`
	Blocks  int64 `json:"blocks,omitempty"`
	// Fix is the line to add to the policy, so that the key no longer holds rows back.
	Fix string `json:"fix,omitempty"`
	// Unlinked marks a table whose Rows stay, and have their pointer cleared.
	Unlinked bool          `json:"unlinked,omitempty"`
	Children []*FamilyNode `json:"children,omitempty"`
}
