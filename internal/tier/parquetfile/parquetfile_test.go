package parquetfile

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/test/pgtest"
)

func write(t *testing.T, columns []Column, rows []Row) ([]byte, Summary) {
	t.Helper()
	var file bytes.Buffer
	w := NewWriter(&file, Description{Source: "shop", Table: "orders", Columns: columns})
	for _, row := range rows {
		if err := w.Write(row); err != nil {
			t.Fatal(err)
		}
	}
	summary, err := w.Close()
	if err != nil {
		t.Fatal(err)
	}
	return file.Bytes(), summary
}

// read also counts the rows that needed ExactColumn.
func read(file []byte, summary Summary) (rows []Row, escaped int, err error) {
	r, err := Open(summary, func(offset, length int64) ([]byte, error) { return file[offset : offset+length], nil })
	for group := 0; group < len(summary.Groups) && err == nil; group++ {
		if err = r.Load(group); err == nil {
			escaped += len(r.exact)
			err = r.Each(func(_ int, row Row) error { rows = append(rows, append(Row{}, row...)); return nil })
		}
	}
	return rows, escaped, err
}

func TestValuesComeBackAsPostgreSQLPrintedThem(t *testing.T) {
	t.Parallel()
	conn, err := pg.Connect(t.Context(), pgtest.Archive(t).URL, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer pg.Close(conn)
	if _, err := conn.Exec(t.Context(), `SELECT setseed(0.5)`); err != nil {
		t.Fatal(err)
	}
	const signed = "(random() - 0.5) * 2"
	for _, c := range []struct {
		sqlType, parquet, random string
		// Parquet holds the plain values itself, and needs help with each odd one.
		plain, odd string
	}{
		{"boolean", "BOOLEAN", "random() < 0.5", "", ""},
		{"smallint", "INT(32,true)", signed + " * 32767", "-32768|32767", ""},
		{"integer", "INT(32,true)", signed + " * 2e9", "-2147483648|2147483647", ""},
		{"bigint", "INT(64,true)", signed + " * 9e18", "-9223372036854775808|9223372036854775807", ""},
		{"real", "FLOAT", signed + " * 10 ^ (random() * 12 - 6)", "NaN|Infinity|-Infinity|-0|1e-45|3.4e38|999999|1000000|0.00011", ""},
		{"float8", "DOUBLE", signed + " * 10 ^ (random() * 22 - 7)", "NaN|-Infinity|-0|5e-324|1e15|999999999999999|0.0001", ""},
		{"numeric(9,2)", "DECIMAL(9,2)", signed + " * 1e6", "0|-0.01|-9999999.99", "NaN"},
		{"numeric(12,2)", "DECIMAL(12,2)", signed + " * 1e9", "0|-0.01|9999999999.99", "NaN"},
		{"numeric(18,18)", "DECIMAL(18,18)", signed, "0", ""},
		{"numeric(38,10)", "DECIMAL(38,10)", signed + " * 1e27", "0|-1|-9999999999999999999999999999.9999999999", "NaN"},
		{"numeric", "STRING", signed, "1.500|NaN|Infinity|1e200", ""},
		{"date", "DATE", "date '1900-01-01' + (random() * 1e5)::int", "0001-01-01|9999-12-31", "infinity|-infinity|0044-03-15 BC|10000-01-01"},
		{"timestamp", "TIMESTAMP(isAdjustedToUTC=false,unit=MICROS)", "to_timestamp(" + signed + " * 4e9)", "0001-01-01", "infinity|0044-03-15 BC|294276-01-01"},
		{"timestamptz", "TIMESTAMP(isAdjustedToUTC=true,unit=MICROS)", "to_timestamp(" + signed + " * 4e9)", "2024-01-01 00:00:00.1", "-infinity|0044-03-15 BC"},
		{"uuid", "STRING", "md5(random()::text)", "00000000-0000-0000-0000-000000000000|ffffffff-ffff-ffff-ffff-ffffffffffff", ""},
		{"bytea", "BYTE_ARRAY", "sha256(random()::text::bytea)", `\x|\x00`, ""},
		{"json", "STRING", "to_json(random())", `{"a": 1,  "a": 2}|null`, ""},
		{"text", "STRING", "random()", "|é😀| ", ""},
		{"interval", "STRING", "random() * interval '9 years'", "-1 day", ""},
	} {
		t.Run(c.sqlType, func(t *testing.T) {
			for _, listed := range []string{c.plain, c.odd} {
				values := fmt.Sprintf(`SELECT (%s)::%s v FROM generate_series(1, 500) UNION ALL SELECT NULL
					UNION ALL SELECT unnest(string_to_array($1, '|'))::%[2]s`, c.random, c.sqlType)
				result, _ := conn.Query(t.Context(), values, pgx.QueryResultFormats{pgx.TextFormatCode}, listed)
				column := Column{ID: 1, Name: "v", OID: result.FieldDescriptions()[0].DataTypeOID, SourceType: c.sqlType, Bounded: true}
				want, err := pgx.CollectRows(result, func(row pgx.CollectableRow) (Row, error) { return Row{bytes.Clone(row.RawValues()[0])}, nil })
				if err != nil {
					t.Fatal(err)
				}
				file, summary := write(t, []Column{column}, want)
				got, escaped, err := read(file, summary)
				if !reflect.DeepEqual(got, want) {
					t.Fatalf("the rows differ (%v)", err)
				}
				if kind := codecOf(column.typed()).node.Type().String(); kind != c.parquet {
					t.Errorf("stored as %s", kind)
				}
				bound, bounded := summary.Bounds[BoundKey(1, column.OID)]
				if odd := listed != "" && listed == c.odd; odd && (escaped != strings.Count(listed, "|")+1 || bounded) || !odd && escaped > 0 {
					t.Errorf("with %q, %d values needed their text, and the bounds are %v", listed, escaped, summary.Bounds)
				}
				if bounded {
					checkBound(t, conn, c.sqlType, bound, want)
				}
			}
		})
	}
}

func checkBound(t *testing.T, conn *pgx.Conn, sqlType string, bound Bound, rows []Row) {
	t.Helper()
	var values pgtype.FlatArray[[]byte]
	for _, row := range rows {
		values = append(values, row[0])
	}
	if sqlType == "text" {
		sqlType += ` COLLATE "C"`
	}
	var low, high string
	err := conn.QueryRow(t.Context(), `SELECT a[1], a[cardinality(a)] FROM (
		SELECT array_agg(v ORDER BY v::`+sqlType+`) a FROM unnest($1::text[]) v WHERE v IS NOT NULL) sorted`, values).Scan(&low, &high)
	if err != nil || *bound.Min != low || *bound.Max != high || !bound.Nulls {
		t.Errorf("the bounds are %s to %s, and PostgreSQL has %s to %s (%v)", *bound.Min, *bound.Max, low, high, err)
	}
}

func TestGroupsAndFooterCoverEveryByte(t *testing.T) {
	t.Parallel()
	rows := make([]Row, groupRows+10)
	for i := range rows {
		rows[i] = Row{fmt.Append(nil, i), nil}
	}
	rows[groupRows+1][1] = bytes.Repeat([]byte("large "), groupBytes/5)
	file, summary := write(t, []Column{{ID: 1, Name: "z", OID: pgtype.Int8OID, Bounded: true}, {ID: 2, Name: "a", OID: pgtype.TextOID, Bounded: true}}, rows)
	if got, _, err := read(file, summary); !reflect.DeepEqual(got, rows) || len(summary.Groups) != 3 {
		t.Fatalf("%d rows in %d groups, %v", len(got), len(summary.Groups), err)
	}
	if bound := summary.Groups[1].Bounds[BoundKey(1, pgtype.Int4OID)]; *bound.Min != fmt.Sprint(groupRows) || *bound.Max != fmt.Sprint(groupRows+1) {
		t.Errorf("the second group spans %s to %s", *bound.Min, *bound.Max)
	}
	if summary.Footer.Length > 10_000 {
		t.Errorf("a large value swelled the footer to %d bytes", summary.Footer.Length)
	}
	for _, at := range []int64{0, summary.Groups[1].Offset - 1, summary.Groups[2].Offset, summary.Footer.Offset, summary.Bytes - 1} {
		damaged := bytes.Clone(file)
		damaged[at] ^= 1
		if _, _, err := read(damaged, summary); !errors.Is(err, ErrDamaged) {
			t.Errorf("a flipped bit at %d gives %v", at, err)
		}
	}
}

func TestAFileWithNoRows(t *testing.T) {
	t.Parallel()
	if rows, _, err := read(write(t, []Column{{ID: 1, Name: "n", OID: pgtype.Int4OID}}, nil)); len(rows) != 0 || err != nil {
		t.Errorf("got %v, %v", rows, err)
	}
}
