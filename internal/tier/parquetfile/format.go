// Package parquetfile turns rows, as PostgreSQL prints them, into Parquet and back without changing a byte.
//
// Each column has a field ID, and a Parquet type that Iceberg, Spark, Trino, DuckDB and pyarrow all read.
// A value that the type cannot hold, or that would print differently afterwards, is also kept as text
// in the row's ExactColumn.
package parquetfile

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
)

const (
	// Format 1 had no field IDs, stored a uuid as 16 bytes, and had a column index with false bounds for text.
	formatVersion = 2
	metadataKey   = "pgstow"
	// ExactColumn ends every file. It holds NULL, or a JSON object from column names to text.
	ExactColumn = "_stow_exact"
)

// Row holds each value as PostgreSQL prints it with pgstow's settings; nil is NULL.
type Row = [][]byte

// Column is a column as it was when a file was written.
type Column struct {
	// ID is model.Column.ID, which outlives a change of name or type.
	ID   int    `json:"id"`
	Name string `json:"name"`
	// OID and Type are its type in the archive.
	OID  uint32 `json:"oid"`
	Type string `json:"type"`
	// SourceType has the modifier, which gives a decimal its precision and scale.
	SourceType string `json:"source_type,omitempty"`
	// Stored is its type in the file.
	Stored Type `json:"stored,omitempty"`
	// Replaces is model.Column.Replaces.
	Replaces int `json:"replaces,omitempty"`
	// Bounded asks for the column's Bounds, where its type has an order.
	Bounded bool `json:"bounded,omitempty"`
}

// ColumnOf describes a column of the archive.
func ColumnOf(c model.Column) Column {
	return Column{ID: c.ID, Name: c.Name, OID: c.OID, Type: c.Type, SourceType: c.SourceType, Replaces: c.Replaces}.typed()
}

// typed fills in Stored, where nothing has chosen it, from the column's type in PostgreSQL.
func (c Column) typed() Column {
	if c.Stored == "" {
		c.Stored = naturalType(c.OID, c.SourceType)
	}
	return c
}

func allTyped(columns []Column) []Column {
	typed := make([]Column, len(columns))
	for i, c := range columns {
		typed[i] = c.typed()
	}
	return typed
}

// ownFields is where the field IDs of pgstow's own columns begin. A table's own stay below, since
// PostgreSQL allows it 1,600 columns, dropped ones included.
const ownFields = 10_000

// Exact describes ExactColumn.
var Exact = Column{ID: -5, Name: ExactColumn, OID: pgtype.JSONOID, Type: "json", Stored: String}

// FieldID identifies the column to other engines, which allow no negative IDs.
func (c Column) FieldID() int {
	if c.ID < 0 {
		return ownFields - c.ID
	}
	return c.ID
}

// Description is kept as JSON in a file's footer, so that the file needs nothing else to be read.
type Description struct {
	Format    int      `json:"format"`
	Source    string   `json:"source"`
	Table     string   `json:"table"`
	Key       []string `json:"key,omitempty"`
	AgeColumn string   `json:"age_column,omitempty"`
	Columns   []Column `json:"columns"`
	// Replaces names the file from which this one was made.
	Replaces string `json:"replaces,omitempty"`
}

// Summary is what must be known of a file to read parts of it, and to trust them. Its groups and
// its footer cover every byte.
type Summary struct {
	Rows   int64   `json:"rows"`
	Bytes  int64   `json:"bytes"`
	SHA256 string  `json:"sha256"`
	Bounds Bounds  `json:"bounds"`
	Groups []Group `json:"groups,omitempty"`
	Footer Span    `json:"footer"`
	// Columns are known only of a file that has just been written.
	Columns []Column `json:"-"`
}

// Span is a run of bytes in a file.
type Span struct {
	Offset int64  `json:"offset"`
	Length int64  `json:"length"`
	SHA256 string `json:"sha256"`
}

func (s Span) matches(content []byte) bool {
	sum := sha256.Sum256(content)
	return hex.EncodeToString(sum[:]) == s.SHA256
}

// Group is a row group.
type Group struct {
	Span
	Rows   int    `json:"rows"`
	Bounds Bounds `json:"bounds"`
}

// Bounds maps a BoundKey to that column's range. Of a column that is absent, nothing is known.
type Bounds map[string]Bound

// Bound holds the least and greatest value, which are nil if every value is NULL. Text is ordered
// by its bytes, since a collation may change while the file lasts.
type Bound struct {
	Min   *string `json:"min"`
	Max   *string `json:"max"`
	Nulls bool    `json:"nulls"`
}

// BoundKey includes the type, so that bounds stop applying when a column's order changes with it.
func BoundKey(id int, oid uint32) string {
	if oid == pgtype.Int2OID || oid == pgtype.Int4OID {
		oid = pgtype.Int8OID
	}
	return fmt.Sprintf("%d:%d", id, oid)
}

// Textual reports whether a type's bounds are in byte order, and so can answer only equality.
func Textual(oid uint32) bool { return oid == pgtype.TextOID || oid == pgtype.VarcharOID }

// Ordered reports whether a type's bounds, where it has any, are in PostgreSQL's order.
func Ordered(oid uint32) bool {
	return oid == pgtype.NumericOID || codecOf(Column{OID: oid}.typed()).ordered && !Textual(oid)
}
