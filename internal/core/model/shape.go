package model

// Column is one column of a mirrored table, as the source has it and as the archive keeps it.
// The archive stores it as JSON, so its field names are part of the archive's format.
type Column struct {
	Name string `json:"name"`
	// Num is the attnum on the source. It follows the column through a rename.
	Num int16 `json:"num"`
	// SourceOID and SourceType (with its modifier, ready for SQL) are its type on the source.
	SourceOID  uint32 `json:"source_oid"`
	SourceType string `json:"source_type"`
	// SourceBase is that type without its modifier and its domains.
	SourceBase string `json:"source_base"`
	// OID and Type (ready for SQL) are its type in the archive: always built in, with no modifier.
	OID  uint32 `json:"oid"`
	Type string `json:"type"`
	// AsText marks a type that the archive lacks; Type is then text, or text[] for an array of enums.
	AsText bool `json:"as_text,omitempty"`
	// Collation is the source's, ready for SQL, when it is not the type's default.
	Collation string `json:"collation,omitempty"`
	// Equals is its type's equality operator, ready for SQL, when that is not one of pg_catalog's.
	Equals string `json:"equals,omitempty"`
	// Computed marks a generated column that the stream leaves out; Generated, any generated column.
	Computed  bool `json:"computed,omitempty"`
	Generated bool `json:"generated,omitempty"`
	// Backfilled marks a column whose default was given to existing rows without rewriting them.
	Backfilled bool `json:"backfilled,omitempty"`
	// Parts lists the enum labels and composite fields that decide how its values print.
	Parts []string `json:"parts,omitempty"`
	// Former lists its earlier names, so that a policy follows a rename.
	Former []string `json:"former,omitempty"`
	// Retired marks a column that the source no longer has. The archive keeps its values.
	Retired bool `json:"retired,omitempty"`
	// Unfilled marks a column that the live table has, but whose values await a reconcile.
	Unfilled bool `json:"unfilled,omitempty"`
	// ID identifies the column in the archive for ever, through renames and changes of type.
	ID int `json:"id,omitempty"`
	// Replaces is the ID of the retired column whose values did not fit this column's type.
	Replaces int `json:"replaces,omitempty"`
	// AddedAfter is the highest _stow_id that the cold table had given out when the column was added,
	// or -1 if it had given out none. It is zero for a first column, and where it is not known.
	AddedAfter int64 `json:"added_after,omitempty"`
	// RewrittenAfter is the highest _stow_id that had been given out when a migration last changed the
	// column's values in place. It is zero if none has.
	RewrittenAfter int64 `json:"rewritten_after,omitempty"`
}

// Shape is what the mirror of a table depends on.
type Shape struct {
	// OID is the table's on the source.
	OID uint32 `json:"oid"`
	// Columns are in the order of the archive's view, retired ones included.
	Columns []Column `json:"columns"`
	// Key names the identifying columns. It is empty for a keyless table.
	Key []string `json:"key"`
	// Files maps the table, or each of its leaf partitions, to a number that changes when it is
	// rewritten, truncated or attached anew.
	Files map[uint32]uint32 `json:"files"`
	// Membership is the OID of the table's entry in the publication, or zero.
	Membership uint32 `json:"membership"`
}

// Active lists the columns that the source has now.
func (s Shape) Active() []Column {
	active := make([]Column, 0, len(s.Columns))
	for _, c := range s.Columns {
		if !c.Retired {
			active = append(active, c)
		}
	}
	return active
}

// Column finds a column that the source has now.
func (s Shape) Column(name string) (Column, bool) {
	for _, c := range s.Columns {
		if c.Name == name && !c.Retired {
			return c, true
		}
	}
	return Column{}, false
}

// KeyColumns lists the columns of Key, in its order.
func (s Shape) KeyColumns() []Column {
	key := make([]Column, len(s.Key))
	for i, name := range s.Key {
		key[i], _ = s.Column(name)
	}
	return key
}

// Keyless reports whether rows are told apart only by their content.
func (s Shape) Keyless() bool { return len(s.Key) == 0 }
