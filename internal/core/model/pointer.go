package model

// Pointer is a row's foreign key as it was before unlink cleared it. Values are text, as PostgreSQL prints them.
// The archive stores it, so its field names are part of the archive's format.
type Pointer struct {
	// ParentKey is the key of the row that left, or the hex digest of a keyless one.
	ParentKey []string     `json:"parent_key"`
	Link      *PointerLink `json:"link"`
	ChildKey  []string     `json:"child_key"`
	OldValues []string     `json:"old_values"`
}

// PointerLink describes the foreign key of a Pointer.
type PointerLink struct {
	// OID and Table are the table that pointed. The OID follows a rename, and the name a dump.
	OID   uint32    `json:"oid"`
	Table TableName `json:"table"`
	// Key names the columns of ChildKey, and Columns those of OldValues. KeyNums and ColumnNums are their attnums.
	Key        []string `json:"key"`
	KeyNums    []int16  `json:"key_nums"`
	Columns    []string `json:"columns"`
	ColumnNums []int16  `json:"column_nums"`
	// Left is what Columns were set to; nil is NULL.
	Left []*string `json:"left"`
}
