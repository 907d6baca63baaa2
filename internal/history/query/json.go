package query

import (
	"bytes"
	"encoding/json"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// speller appends a value that is not NULL. It works on PostgreSQL's text, so a number keeps every digit.
type speller func(dst, text []byte) []byte

// JSON makes a function that appends a row as a JSON object, on one line.
func JSON(columns []model.Column) func(dst []byte, row parquetfile.Row) []byte {
	return objectSpeller(columns, false)
}

// JSON is the function of that name for the query's rows, in the spelling that its options ask for.
func (q Query) JSON() func(dst []byte, row parquetfile.Row) []byte {
	return objectSpeller(q.Columns, q.postgREST)
}

func objectSpeller(columns []model.Column, postgREST bool) func(dst []byte, row parquetfile.Row) []byte {
	names, spellers := make([][]byte, len(columns)), make([]speller, len(columns))
	for i, c := range columns {
		names[i], spellers[i] = append(appendString(nil, []byte(c.Name)), ':'), spellerOf(c.OID, postgREST)
	}
	return func(dst []byte, row parquetfile.Row) []byte {
		dst = append(dst, '{')
		for i, text := range row {
			if dst = append(dst, names[i]...); text == nil {
				dst = append(dst, "null"...)
			} else {
				dst = spellers[i](dst, text)
			}
			dst = append(dst, ',')
		}
		return append(dst[:len(dst)-1], '}')
	}
}

var spellers = map[uint32]speller{
	pgtype.BoolOID: appendBool, pgtype.JSONOID: appendDocument, pgtype.JSONBOID: appendDocument,
	// Z, since + would need escaping when the time is used in a filter.
	pgtype.TimestampOID: instantSpeller(""), pgtype.TimestamptzOID: instantSpeller("Z"),
}

// arrayOf maps array types to their elements. box[] is left out, being the one not separated by commas.
var arrayOf = func() map[uint32]uint32 {
	arrays, types := map[uint32]uint32{}, pgtype.NewMap()
	for oid := range uint32(10_000) { // Built-in types have OIDs below this.
		if t, ok := types.TypeForOID(oid); ok && oid != pgtype.BoxArrayOID {
			if array, ok := t.Codec.(*pgtype.ArrayCodec); ok {
				arrays[oid] = array.ElementType.OID
			}
		}
	}
	return arrays
}()

func spellerOf(oid uint32, postgREST bool) speller {
	switch element, array := arrayOf[oid]; {
	case array:
		return arraySpeller(spellerOf(element, postgREST))
	case numeric(oid):
		return appendNumber
	case postgREST && oid == pgtype.TimestamptzOID:
		return instantSpeller("+00:00")
	case spellers[oid] != nil:
		return spellers[oid]
	}
	return appendString
}

func numeric(oid uint32) bool {
	switch oid {
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.Float4OID, pgtype.Float8OID, pgtype.NumericOID:
		return true
	}
	return false
}

// finite tells a number's text from NaN and the infinities, which JSON can hold only as strings.
func finite(text []byte) bool { return len(text) > 0 && text[len(text)-1] <= '9' }

func appendNumber(dst, text []byte) []byte {
	if finite(text) {
		return append(dst, text...)
	}
	return appendString(dst, text)
}

func appendBool(dst, text []byte) []byte {
	if string(text) == "t" {
		return append(dst, "true"...)
	}
	return append(dst, "false"...)
}

func appendDocument(dst, text []byte) []byte {
	out := bytes.NewBuffer(dst)
	if json.Compact(out, text) != nil { // It nests deeper than parsers commonly allow.
		return appendString(dst, text)
	}
	return out.Bytes()
}

// instantSpeller writes RFC 3339, with that spelling of UTC.
func instantSpeller(utc string) speller {
	return func(dst, text []byte) []byte {
		return appendString(dst, bytes.Replace(bytes.Replace(text, []byte(" "), []byte("T"), 1), []byte("+00"), []byte(utc), 1))
	}
}

func appendString(dst, text []byte) []byte {
	const digits = "0123456789abcdef"
	dst = append(dst, '"')
	for _, c := range text {
		switch short := strings.IndexByte("\"\\\n\r\t", c); {
		case short >= 0:
			dst = append(dst, '\\', `"\nrt`[short])
		case c < ' ':
			dst = append(dst, '\\', 'u', '0', '0', digits[c>>4], digits[c&15])
		default:
			dst = append(dst, c)
		}
	}
	return append(dst, '"')
}

// arraySpeller turns {1,NULL,"a b"} into a JSON array. Like to_json, it drops unusual lower bounds.
func arraySpeller(element speller) speller {
	return func(dst, text []byte) []byte {
		for rest := string(text[max(0, bytes.IndexByte(text, '{')):]); rest != ""; {
			if mark := strings.IndexByte("{},", rest[0]); mark >= 0 {
				dst, rest = append(dst, "[],"[mark]), rest[1:]
			} else if quoted, after, ok := cutQuoted(rest); ok {
				dst, rest = element(dst, []byte(quoted)), after
			} else if end := strings.IndexAny(rest, ",}"); rest[:end] == "NULL" {
				dst, rest = append(dst, "null"...), rest[end:]
			} else {
				dst, rest = element(dst, []byte(rest[:end])), rest[end:]
			}
		}
		return dst
	}
}
