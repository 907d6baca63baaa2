package model

import "time"

// KindErase takes matching history out of every place where pgstow keeps it.
const KindErase Kind = "erase"

// Erase says which history is erased. The archive blanks Where and Args as soon as the execution ends.
type Erase struct {
	// Where is a SQL condition over the table's columns in the archive, and Args the text of $1, $2 and so on.
	Where string   `json:"where,omitempty"`
	Args  []string `json:"args,omitempty"`
	// Redoes is the ID of an erasure that a restore of the archive undid, and that this one repeats.
	Redoes string `json:"redoes,omitempty"`
}

// Erasure names one erasure. The store keeps it, so that it outlasts a restore of the archive.
type Erasure struct {
	ID string `json:"id"`
	// Table is TableName.String.
	Table       string    `json:"table"`
	RequestedBy string    `json:"requested_by"`
	At          time.Time `json:"at"`
}

// Certificate is the record of an erasure. It holds no erased value, and nothing of the condition.
type Certificate struct {
	Erasure
	Source string `json:"source"`
	// Confirmed tells that the archive was searched again afterwards, and held nothing that matches beyond Left.
	Confirmed bool `json:"confirmed"`
	// Erased counts what was taken from each place; in a dry run, what would be.
	Erased []Erased `json:"erased"`
	// Left lists the matching rows that stay.
	Left []Left `json:"left"`
	// Beyond lists the places that pgstow cannot reach.
	Beyond []string `json:"beyond"`
}

// Erased counts what an erasure took from one place.
type Erased struct {
	Table string `json:"table"`
	Place Place  `json:"place"`
	Count int64  `json:"count"`
}

// Place is where pgstow keeps something of a table's rows.
type Place string

// The places of an erasure. All count rows, except PlaceFiles and PlaceExports.
const (
	PlaceCold     Place = "cold"
	PlaceHidden   Place = "hidden_copies"  // cold copies of restored rows
	PlaceMirror   Place = "stopped_mirror" // the live table of a table that is no longer mirrored
	PlaceTiered   Place = "parquet"
	PlaceFiles    Place = "parquet_files" // files that were rewritten or deleted
	PlaceUnlinked Place = "unlinked"
	PlaceKept     Place = "restored_keys"
	PlaceRestores Place = "restore_requests"
	PlaceExports  Place = "exports"
)

// Left counts the rows of one table that an erasure left for one reason.
type Left struct {
	Table string `json:"table"`
	Rows  int64  `json:"rows"`
	// Why is live or held. Hold names the hold.
	Why  string `json:"why"`
	Hold string `json:"hold,omitempty"`
}

// The values of Left.Why.
const (
	LeftLive = "live"
	LeftHeld = "held"
)
