package model

// Link is a foreign key or a declared reference inside a family, by the archive's IDs of its tables and columns.
// The archive stores it as JSON, and keeps it after it has ended, since the rows that left along it remain.
type Link struct {
	Child         int32 `json:"child"`
	Parent        int32 `json:"parent"`
	ChildColumns  []int `json:"child_columns"`
	ParentColumns []int `json:"parent_columns"`
	// Declared marks a link from a policy's references. Where is its condition, over the child's own columns.
	Declared bool   `json:"declared,omitempty"`
	Where    string `json:"where,omitempty"`
	// Equality has an entry for each pair of columns. It is absent from links recorded in format 4 or earlier.
	Equality []Equality `json:"equality,omitempty"`
	// Ended is empty while the policy follows the link. EndedAt is the archive's checkpoint when the end was seen.
	Ended   LinkEnd `json:"ended,omitempty"`
	EndedAt uint64  `json:"ended_at,omitempty"`
}

// Equality says which different spellings the source takes for one key. The archive lacks the source's
// extension types and collations, so it cannot tell that from its own columns.
type Equality struct {
	// IgnoreCase is set for citext, and IgnoreBlanks for char(n), whose trailing blanks do not count.
	IgnoreCase   bool `json:"ignore_case,omitempty"`
	IgnoreBlanks bool `json:"ignore_blanks,omitempty"`
	// Locale and Rules define the ICU collation that decides, if it is not deterministic.
	Locale string `json:"locale,omitempty"`
	Rules  string `json:"rules,omitempty"`
}

// LinkEnd says why a policy no longer follows a link.
type LinkEnd string

// The ends of a link.
const (
	LinkDropped  LinkEnd = "dropped"  // the source no longer has the key
	LinkUnlisted LinkEnd = "unlisted" // the policy no longer has it among its children
)
