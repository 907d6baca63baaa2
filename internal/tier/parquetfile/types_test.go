package parquetfile

import (
	"bytes"
	"encoding/hex"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"
	"github.com/parquet-go/parquet-go"
)

func TestANumericColumnKeepsRoomForItsEarlierValues(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		earlier    Type
		now        string
		want       Type
		filesStand bool
	}{
		{"decimal(12, 2)", "numeric(30,2)", "decimal(30, 2)", false},
		{"decimal(5, 2)", "numeric(18,2)", "decimal(18, 2)", true},
		{"decimal(19, 2)", "numeric(30,2)", "decimal(30, 2)", true},
		{"decimal(12, 2)", "numeric(6,2)", "decimal(12, 2)", true},
		{"decimal(12, 4)", "numeric(10,2)", "decimal(12, 4)", true},
		{"decimal(12, 2)", "numeric(12,4)", "decimal(14, 4)", false},
		{"decimal(38, 0)", "numeric(12,4)", String, false},
		{"decimal(12, 2)", "numeric", String, false},
		{Long, "numeric(12,2)", "decimal(21, 2)", false},
		{String, "numeric(12,2)", String, true},
	} {
		got := Column{OID: pgtype.NumericOID, SourceType: c.now}.typed().WithRoomFor(c.earlier).Stored
		if got != c.want || c.earlier.ReadsAs(got) != c.filesStand {
			t.Errorf("%s, then %s: stored as %s, want %s; the files stand: %v", c.earlier, c.now, got, c.want, c.earlier.ReadsAs(got))
		}
	}
}

func TestBoundsAreEncodedAsIcebergSpecifies(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		stored     Type
		text, want string
	}{
		{Int, "-2", "feffffff"},
		{Long, "258", "0201000000000000"},
		{Date, "1970-01-03", "02000000"},
		{Timestamptz, "1970-01-01 00:00:00.000001+00", "0100000000000000"},
		{"decimal(9, 2)", "1.28", "0080"},
		{"decimal(9, 2)", "-1.28", "80"},
		{"decimal(30, 2)", "-1.29", "ff7f"},
		{"decimal(30, 2)", "0.00", "00"},
		{String, "é", "c3a9"},
	} {
		if got, ok := (Column{OID: pgtype.TextOID, Stored: c.stored}).IcebergBound(c.text); hex.EncodeToString(got) != c.want || !ok {
			t.Errorf("%s %s is %x, want %s", c.stored, c.text, got, c.want)
		}
	}
}

func TestTheFooterHasFieldIDsTrueBoundsAndNoPageIndex(t *testing.T) {
	t.Parallel()
	content, _ := write(t, []Column{
		{ID: -3, Name: "own", OID: pgtype.Int8OID},
		{ID: 7, Name: "word", OID: pgtype.TextOID, Bounded: true},
		{ID: 8, Name: "doc", OID: pgtype.JSONBOID, Bounded: true},
		{ID: 9, Name: "ratio", OID: pgtype.Float8OID, Bounded: true},
	}, []Row{{[]byte("1"), []byte("pear"), []byte("{}"), []byte("NaN")}, {[]byte("2"), []byte("apple"), nil, []byte("1")}})
	file, err := parquet.OpenFile(bytes.NewReader(content), int64(len(content)))
	if err != nil {
		t.Fatal(err)
	}
	for i, want := range []struct {
		id        int32
		low, high string
	}{{10003, "\x01\x00\x00\x00\x00\x00\x00\x00", "\x02\x00\x00\x00\x00\x00\x00\x00"}, {7, "apple", "pear"}, {8, "", ""}, {9, "", ""}, {10005, "", ""}} {
		element, chunk := file.Metadata().Schema[i+1], file.Metadata().RowGroups[0].Columns[i]
		stats := chunk.MetaData.Statistics
		if element.FieldID != want.id || chunk.ColumnIndexOffset != 0 || string(stats.MinValue) != want.low || string(stats.MaxValue) != want.high {
			t.Errorf("%s has ID %d, an index at %d, and bounds %q to %q", element.Name, element.FieldID, chunk.ColumnIndexOffset, stats.MinValue, stats.MaxValue)
		}
		if want.low == "" && (stats.MinValue != nil || stats.MaxValue != nil) {
			t.Errorf("%s has empty bounds", element.Name)
		}
	}
}
