package query

import (
	"bytes"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// NDJSON makes a function that writes each row as a line of JSON.
func NDJSON(out io.Writer, columns []model.Column) func(parquetfile.Row) error {
	var line []byte
	object := JSON(columns)
	return func(row parquetfile.Row) error {
		line = append(object(line[:0], row), '\n')
		_, err := out.Write(line)
		return err
	}
}

// CSV writes a header, and makes a function that writes each row. As in PostgreSQL's own CSV, NULL is
// nothing and an empty text is "", which encoding/csv cannot tell apart.
func CSV(out io.Writer, columns []model.Column) (func(parquetfile.Row) error, error) {
	var line []byte
	write := func(row parquetfile.Row, header bool) error {
		line = line[:0]
		for i, text := range row {
			if !header && numeric(columns[i].OID) && finite(text) {
				line = append(line, text...)
			} else if text != nil {
				line = appendCell(line, text)
			}
			line = append(line, ',')
		}
		line[len(line)-1] = '\n'
		_, err := out.Write(line)
		return err
	}
	names := make(parquetfile.Row, len(columns))
	for i, c := range columns {
		names[i] = []byte(c.Name)
	}
	return func(row parquetfile.Row) error { return write(row, false) }, write(names, true)
}

// appendCell puts an apostrophe before a text that a spreadsheet would take for a formula. It also
// quotes semicolons and tabs, at which some spreadsheets would start a new cell.
func appendCell(dst, text []byte) []byte {
	first, _ := utf8.DecodeRune(bytes.TrimLeft(text, " "))
	formula := strings.ContainsRune("=+-@\t\r\n＝＋－＠", first)
	if !formula && len(text) > 0 && !bytes.ContainsAny(text, "\",;\t\r\n") && string(text) != `\.` {
		return append(dst, text...)
	}
	if dst = append(dst, '"'); formula {
		dst = append(dst, '\'')
	}
	return append(append(dst, bytes.ReplaceAll(text, []byte(`"`), []byte(`""`))...), '"')
}
