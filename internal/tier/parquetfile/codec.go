package parquetfile

import (
	"bytes"
	"encoding/hex"
	"math"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
	"github.com/parquet-go/parquet-go"
)

// codec maps one PostgreSQL type to a Parquet type. parse and print need not be perfect: the writer
// prints back each value that it parses, and keeps the text of any that differs.
type codec struct {
	node  parquet.Node
	parse func(text []byte) (parquet.Value, bool)
	print func(dst []byte, v parquet.Value) []byte
	// ordered says that Parquet and PostgreSQL order the values alike, text aside.
	ordered bool
}

func codecOf(c Column) codec {
	switch c.Stored {
	case Boolean:
		return codec{parquet.Leaf(parquet.BooleanType), parseBool, printBool, false}
	case Int:
		return integer(32)
	case Long:
		return integer(64)
	case Float:
		return float(parquet.FloatType, 32, 6)
	case Double:
		return float(parquet.DoubleType, 64, 15)
	case Date:
		return codec{deltas(parquet.Date()), parseDate, printDate, true}
	case Timestamp:
		return instant(parquet.TimestampAdjusted(parquet.Microsecond, false), "")
	case Timestamptz:
		return instant(parquet.Timestamp(parquet.Microsecond), "+00")
	case Binary:
		return codec{plain(parquet.Leaf(parquet.ByteArrayType)), parseBytea, printBytea, false}
	}
	if precision, scale, ok := c.Stored.decimal(); ok {
		return decimal(precision, scale)
	}
	// PostgreSQL prints a uuid in lower case, so its text sorts as its value does.
	return verbatim(parquet.String(), Textual(c.OID) || c.OID == pgtype.UUIDOID)
}

func plain(node parquet.Node) parquet.Node  { return parquet.Encoded(node, &parquet.Plain) }
func deltas(node parquet.Node) parquet.Node { return parquet.Encoded(node, &parquet.DeltaBinaryPacked) }

func verbatim(node parquet.Node, ordered bool) codec {
	return codec{plain(node),
		func(text []byte) (parquet.Value, bool) { return parquet.ByteArrayValue(text), true },
		func(dst []byte, v parquet.Value) []byte { return append(dst, v.ByteArray()...) }, ordered}
}

func parseBool(text []byte) (parquet.Value, bool) {
	return parquet.BooleanValue(string(text) == "t"), true
}

func printBool(dst []byte, v parquet.Value) []byte {
	if v.Boolean() {
		return append(dst, 't')
	}
	return append(dst, 'f')
}

func integer(bits int) codec {
	return codec{deltas(parquet.Int(bits)), func(text []byte) (parquet.Value, bool) {
		n, err := strconv.ParseInt(string(text), 10, bits)
		if bits < 64 {
			return parquet.Int32Value(int32(n)), err == nil
		}
		return parquet.Int64Value(n), err == nil
	}, func(dst []byte, v parquet.Value) []byte {
		if bits < 64 {
			return strconv.AppendInt(dst, int64(v.Int32()), 10)
		}
		return strconv.AppendInt(dst, v.Int64(), 10)
	}, true}
}

// float prints the shortest form, with an exponent from 10^digits up and below 10^-4.
func float(kind parquet.Type, bits, digits int) codec {
	return codec{parquet.Leaf(kind), func(text []byte) (parquet.Value, bool) {
		f, err := strconv.ParseFloat(string(text), bits)
		if bits == 32 {
			return parquet.FloatValue(float32(f)), err == nil
		}
		return parquet.DoubleValue(f), err == nil
	}, func(dst []byte, v parquet.Value) []byte {
		f := v.Double()
		if bits == 32 {
			f = float64(v.Float())
		}
		switch size := math.Abs(f); {
		case math.IsInf(f, 1):
			return append(dst, "Infinity"...)
		case math.IsInf(f, -1):
			return append(dst, "-Infinity"...)
		case size != 0 && (size < 1e-4 || size >= math.Pow10(digits)):
			return strconv.AppendFloat(dst, f, 'e', -1, bits)
		}
		return strconv.AppendFloat(dst, f, 'f', -1, bits)
	}, false}
}

const secondsPerDay = 86400

func parseDate(text []byte) (parquet.Value, bool) {
	t, err := time.Parse(time.DateOnly, string(text))
	return parquet.Int32Value(int32(t.Unix() / secondsPerDay)), err == nil
}

func printDate(dst []byte, v parquet.Value) []byte {
	return time.Unix(int64(v.Int32())*secondsPerDay, 0).UTC().AppendFormat(dst, time.DateOnly)
}

// instant goes by way of RFC 3339, which the time package reads and writes much faster than other layouts.
func instant(node parquet.Node, zone string) codec {
	const gap = len(time.DateOnly)
	return codec{deltas(node), func(text []byte) (parquet.Value, bool) {
		text, zoned := bytes.CutSuffix(text, []byte(zone))
		if !zoned || len(text) <= gap {
			return parquet.Value{}, false
		}
		var room [40]byte
		spelled := append(append(room[:0], text...), 'Z')
		spelled[gap] = 'T'
		var t time.Time
		err := t.UnmarshalText(spelled)
		return parquet.Int64Value(t.UnixMicro()), err == nil
	}, func(dst []byte, v parquet.Value) []byte {
		start := len(dst)
		dst = time.UnixMicro(v.Int64()).UTC().AppendFormat(dst, time.RFC3339Nano)
		dst[start+gap] = ' '
		return append(dst[:len(dst)-1], zone...)
	}, true}
}

// printUUID prints the 16 bytes in which format 1 stored a uuid.
func printUUID(dst []byte, v parquet.Value) []byte {
	raw := v.ByteArray()
	for _, part := range [][]byte{raw[:4], raw[4:6], raw[6:8], raw[8:10]} {
		dst = append(hex.AppendEncode(dst, part), '-')
	}
	return hex.AppendEncode(dst, raw[10:])
}

func parseBytea(text []byte) (parquet.Value, bool) {
	raw, err := hex.AppendDecode([]byte{}, bytes.TrimPrefix(text, []byte(`\x`)))
	return parquet.ByteArrayValue(raw), err == nil
}

func printBytea(dst []byte, v parquet.Value) []byte {
	return hex.AppendEncode(append(dst, `\x`...), v.ByteArray())
}
