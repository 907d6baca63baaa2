// Package model is the vocabulary that every other package shares. It does no I/O.
package model

import (
	"slices"
	"time"
)

// Source is an application's database, and the archive database that keeps its history.
type Source struct {
	// Name prefixes the source's schemas in the archive.
	Name string `json:"name"`
	// URL reaches the source, in URL or keyword form. It may hold a password.
	URL string `json:"url"`
	// Service is the team or tenant that owns the source. Optional.
	Service string `json:"service,omitempty"`
	// Archive reaches this source's own archive database. Default: the top-level archive.
	Archive string `json:"archive,omitempty"`
	// Node is the cluster node that should own the source while it is up. Optional.
	Node string `json:"node,omitempty"`
}

// Policy is the rule for one table. The file, the store and the API all use this type.
type Policy struct {
	// Table is spelled as in SQL; without a schema it is in public.
	Table string `json:"table"`
	// AgeColumn dates a row: a timestamptz, timestamp or date, or an integer with AgeUnit.
	AgeColumn string `json:"age_column,omitempty"`
	// AgeExpression is SQL that gives a row's time, in place of AgeColumn. It may name the table and use subqueries.
	AgeExpression string `json:"age_expression,omitempty"`
	// AgeUnit is s, ms or us since 1970, for an integer age column.
	AgeUnit string `json:"age_unit,omitempty"`
	// TimeZone is the zone of a timestamp or date age column, and of Window. Default: the source's.
	TimeZone string `json:"time_zone,omitempty"`
	// ArchiveAfter is the age at which rows leave the source. Without it the table is only mirrored.
	ArchiveAfter Age `json:"archive_after,omitempty"`
	// PurgeAfter is the age at which rows leave the archive. Default: never.
	PurgeAfter Age `json:"purge_after,omitempty"`
	// PurgeFrom is what PurgeAfter counts from: archived_at (the default) or age.
	PurgeFrom string `json:"purge_from,omitempty"`
	// TierAfter is how long rows stay archived before they move to the object store. Default: for ever.
	TierAfter Age `json:"tier_after,omitempty"`
	// Where is a SQL condition that a row must also meet to leave the source.
	Where string `json:"where,omitempty"`
	// Overrides give some rows other ages. The first whose condition is true applies.
	Overrides []Override `json:"overrides,omitempty"`
	// KeepLast keeps the newest rows of each group on the source, whatever their age.
	KeepLast *KeepLast `json:"keep_last,omitempty"`
	// References are links that no foreign key declares. Each counts as a foreign key.
	References []Reference `json:"references,omitempty"`
	// Children are the tables whose referencing rows leave with a row: all, owned, or a list.
	Children Children `json:"children,omitzero"`
	// Unlink lists the foreign keys whose ON DELETE SET NULL or SET DEFAULT may fire, or is all.
	Unlink Unlink `json:"unlink,omitzero"`
	// OnSourceDelete is keep (the default) or forget.
	OnSourceDelete string `json:"on_source_delete,omitempty"`
	// AllowDeleteTriggers accepts a table with DELETE triggers or rules.
	AllowDeleteTriggers bool `json:"allow_delete_triggers,omitempty"`
	// DropPartitions drops a partition that is wholly due in one step.
	DropPartitions bool `json:"drop_partitions,omitempty"`
	// Schedule is the cron expression for removal. Default: */5 * * * *.
	Schedule string `json:"schedule,omitempty"`
	// PurgeSchedule is the cron expression for purging and tiering. Default: 0 2 * * *.
	PurgeSchedule string `json:"purge_schedule,omitempty"`
	// Window limits removal to a time of day, such as 22:00-06:00. Default: always.
	Window string `json:"window,omitempty"`
	// Pace is how much of the source removal may take while the application works: gentle, balanced (the default) or full.
	Pace string `json:"pace,omitempty"`
	// Reclaim returns the table's free space to the operating system after a removal that leaves much of it empty.
	Reclaim bool `json:"reclaim,omitempty"`
	// BatchRows fixes the rows in one deleting transaction. Default: sized by lock time.
	BatchRows int `json:"batch_rows,omitempty"`
	// MaxRowsPerSecond caps the rate of removal. Default: none.
	MaxRowsPerSecond int `json:"max_rows_per_second,omitempty"`
	// MaxReplicaLag makes removal wait while a standby lags more. Default: 10s.
	MaxReplicaLag Age `json:"max_replica_lag,omitempty"`
	// Paused stops removal and purging; the mirror goes on.
	Paused bool `json:"paused,omitempty"`
	// Hold is a legal hold: as Paused, and nothing is forgotten.
	Hold bool `json:"hold,omitempty"`
}

// Override gives the rows that meet a condition their own ages.
type Override struct {
	// Name labels the override in previews and executions.
	Name string `json:"name"`
	// Where is a SQL condition. With PurgeAfter it is judged in the archive too, so it may use only the row's own columns.
	Where string `json:"where"`
	// ArchiveAfter replaces the policy's. It may be never.
	ArchiveAfter Age `json:"archive_after,omitempty"`
	// PurgeAfter replaces the policy's. It may be never.
	PurgeAfter Age `json:"purge_after,omitempty"`
}

// Never is the age at which an override's rows do not leave at all. Age.Span does not read it.
const Never Age = "never"

func (a Age) finite() bool { return a != "" && a != Never }

// KeepLast says how many of the newest rows stay on the source.
type KeepLast struct {
	// Rows is how many rows of each group stay.
	Rows int `json:"rows"`
	// Per lists the columns that make a group. Default: the table is one group.
	Per []string `json:"per,omitempty"`
}

// Reference is a link that only the application knows.
type Reference struct {
	// Table holds the rows that point.
	Table string `json:"table"`
	// Columns are the columns of Table that point.
	Columns []string `json:"columns"`
	// To is the table that they point at. Default: the policy's.
	To string `json:"to,omitempty"`
	// ToColumns are the columns that they point at. Default: the key of To.
	ToColumns []string `json:"to_columns,omitempty"`
	// Where is a SQL condition over the columns of Table, such as owner_type = 'Build'. Only rows that meet it point.
	Where string `json:"where,omitempty"`
}

// Values of Policy.Pace.
const (
	PaceGentle   = "gentle"
	PaceBalanced = "balanced"
	PaceFull     = "full"
)

// Values of Policy.PurgeFrom and Policy.OnSourceDelete.
const (
	PurgeFromArchivedAt = "archived_at"
	PurgeFromAge        = "age"
	Keep                = "keep"
	Forget              = "forget"
)

// Name is the table that a validated policy is for.
func (p Policy) Name() TableName {
	name, _ := ParseTableName(p.Table) // Validation has refused a name that does not parse.
	return name
}

// Removes reports whether the policy lets any row leave the source.
func (p Policy) Removes() bool {
	return p.ArchiveAfter != "" || slices.ContainsFunc(p.Overrides, func(o Override) bool { return o.ArchiveAfter.finite() })
}

// Purges reports whether the policy lets any row leave the archive.
func (p Policy) Purges() bool {
	return p.PurgeAfter != "" || slices.ContainsFunc(p.Overrides, func(o Override) bool { return o.PurgeAfter.finite() })
}

// HasAge reports whether the policy dates its rows, by a column or an expression.
func (p Policy) HasAge() bool { return p.AgeColumn != "" || p.AgeExpression != "" }

// Stopped reports whether the policy may delete nothing, on the source or in the archive.
func (p Policy) Stopped() bool { return p.Paused || p.Hold }

// Spec is all that a worker needs to serve one source. Source.Archive is always set.
type Spec struct {
	Source   Source   `json:"source"`
	Policies []Policy `json:"policies"`
	// ObjectStore is nil when none is configured.
	ObjectStore *ObjectStore `json:"object_store,omitempty"`
	// Holds are the source's holds on rows, and Earlier its replaced policies. Either may list some that have ended.
	Holds   []Hold          `json:"holds,omitempty"`
	Earlier []EarlierPolicy `json:"earlier,omitempty"`
	// ShorterDelayAt is when the latest shortening of purge_delay takes effect.
	ShorterDelayAt time.Time `json:"shorter_delay_at,omitzero"`
	// MainArchive reaches the top-level archive, which keeps the exports of every source.
	MainArchive string `json:"-"`
}

// Policy finds the policy of a table.
func (s Spec) Policy(name TableName) (Policy, bool) {
	for _, p := range s.Policies {
		if p.Name() == name {
			return p, true
		}
	}
	return Policy{}, false
}

// ObjectStore is where tiered rows go.
type ObjectStore struct {
	// URL is s3://bucket/prefix or file:///folder.
	URL string `json:"url"`
	// Endpoint is the address of an S3-compatible service. Default: AWS.
	Endpoint string `json:"endpoint,omitempty"`
	// Region is the bucket's. Default: AWS_REGION, the profile's, or what the service says.
	Region string `json:"region,omitempty"`
	// PathStyle puts the bucket's name in the path of a request, and false in its host. Default: false for AWS, true elsewhere.
	PathStyle *bool `json:"path_style,omitempty"`
	// KMSKey is the ID, ARN or alias of the key for SSE-KMS. Default: the bucket's own encryption.
	KMSKey string `json:"kms_key,omitempty"`
}
