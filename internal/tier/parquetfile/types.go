package parquetfile

import (
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
	"github.com/parquet-go/parquet-go"
)

// Type is how a column is stored, by the name that Iceberg gives it.
type Type string

// The types, apart from those that Decimal makes.
const (
	Boolean     Type = "boolean"
	Int         Type = "int"
	Long        Type = "long"
	Float       Type = "float"
	Double      Type = "double"
	Date        Type = "date"
	Timestamp   Type = "timestamp"
	Timestamptz Type = "timestamptz"
	Binary      Type = "binary"
	String      Type = "string"
)

// Spark opens no file with Parquet's UUID type, and Iceberg has no JSON type, so both are strings.
var naturalTypes = map[uint32]Type{
	pgtype.BoolOID: Boolean, pgtype.Int2OID: Int, pgtype.Int4OID: Int, pgtype.Int8OID: Long,
	pgtype.Float4OID: Float, pgtype.Float8OID: Double, pgtype.ByteaOID: Binary,
	pgtype.DateOID: Date, pgtype.TimestampOID: Timestamp, pgtype.TimestamptzOID: Timestamptz,
}

// naturalType maps numeric(p,s) to a decimal. Any other numeric has no one scale, and stays text.
func naturalType(oid uint32, sourceType string) Type {
	if t, ok := naturalTypes[oid]; ok {
		return t
	}
	var precision, scale int
	_, err := fmt.Sscanf(strings.TrimPrefix(sourceType, "pg_catalog."), "numeric(%d,%d)", &precision, &scale)
	if oid != pgtype.NumericOID || err != nil || scale < 0 || scale > precision {
		return String
	}
	return Decimal(precision-scale, scale)
}

// Decimal is the type for numbers with so many digits before and after the point, or String if they are too many.
func Decimal(whole, scale int) Type {
	if whole+scale > wideDigits {
		return String
	}
	return Type(fmt.Sprintf("decimal(%d, %d)", whole+scale, scale))
}

func (t Type) decimal() (precision, scale int, ok bool) {
	if !t.IsDecimal() {
		return 0, 0, false
	}
	_, err := fmt.Sscanf(string(t), "decimal(%d, %d)", &precision, &scale)
	return precision, scale, err == nil
}

// IsDecimal reports whether Decimal made the type.
func (t Type) IsDecimal() bool { return strings.HasPrefix(string(t), "decimal(") }

// digits counts the digits that an exact number may have before and after the point.
func (t Type) digits() (whole, scale int, ok bool) {
	switch t {
	case Int:
		return 10, 0, true
	case Long:
		return 19, 0, true
	}
	precision, scale, ok := t.decimal()
	return precision - scale, scale, ok
}

// ReadsAs reports whether Iceberg lets a column that is stored as t be read as another type.
// It also allows a decimal to grow past 18 digits, but Trino 434 then fails on the older files' statistics.
func (t Type) ReadsAs(other Type) bool {
	precision, scale, ok := t.decimal()
	otherPrecision, otherScale, otherOK := other.decimal()
	grows := ok && otherOK && scale == otherScale && precision <= otherPrecision && (precision > narrowDigits || otherPrecision <= narrowDigits)
	return t == other || t == Int && other == Long || grows
}

// WithRoomFor widens a numeric column so that it also holds the values of a type that it had before.
// Other columns never narrow in the archive.
func (c Column) WithRoomFor(earlier Type) Column {
	whole, scale, ok := c.Stored.digits()
	if c.OID != pgtype.NumericOID || !ok {
		return c
	}
	c.Stored = String
	if earlierWhole, earlierScale, ok := earlier.digits(); ok {
		c.Stored = Decimal(max(whole, earlierWhole), max(scale, earlierScale))
	}
	return c
}

// IcebergBound encodes one end of a Bound as Iceberg's manifests do. It gives false if the type has no order.
func (c Column) IcebergBound(text string) ([]byte, bool) {
	codec := codecOf(c)
	value, fits := codec.parse([]byte(text))
	if !fits || !codec.ordered {
		return nil, false
	}
	encoded := value.AppendBytes([]byte{})
	if !c.Stored.IsDecimal() {
		return encoded, true
	}
	// A decimal is two's complement, most significant byte first, in as few bytes as it takes.
	if value.Kind() != parquet.FixedLenByteArray {
		encoded = binary.BigEndian.AppendUint64(nil, uint64(integerOf(value)))
	}
	for len(encoded) > 1 && (encoded[0] == 0 && encoded[1] < 0x80 || encoded[0] == 0xff && encoded[1] >= 0x80) {
		encoded = encoded[1:]
	}
	return encoded, true
}
