package archive

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/change"
	"github.com/pgstow/pgstow/internal/pg"
)

// copyWorthwhile is the number of inserts from which COPY repays its own round trip.
const copyWorthwhile = 500

// copyInserts is the fast path for a run of nothing but inserts: COPY straight into the live table.
// It reports false, with nothing done, for other runs and when a key turns out to be taken.
func (r *run) copyInserts(ctx context.Context, changes []change.Change) (bool, error) {
	notInsert := func(c change.Change) bool { return c.Op != change.Insert }
	if len(changes) < copyWorthwhile || r.Table.Shape.Keyless() || r.Generator != nil || slices.ContainsFunc(changes, notInsert) {
		return false, nil
	}
	if err := r.flush(ctx); err != nil {
		return false, err
	}
	data, format := &copyData{changes: changes, places: r.places, row: make(change.Row, len(r.active)), encode: appendTextRow}, "text"
	if r.binary {
		data.encode, data.pending, format = appendBinaryRow, []byte("PGCOPY\n\xff\r\n\x00\x00\x00\x00\x00\x00\x00\x00\x00"), "binary"
	}
	statements := append(r.opening, "SAVEPOINT copying", //nolint:gocritic // opening is spent.
		fmt.Sprintf("COPY %s (%s) FROM STDIN (FORMAT %s)", r.Table.Live(), pg.Names("", r.active), format))
	_, err := r.conn.CopyFrom(ctx, data, strings.Join(statements, "; "))
	r.opening = []string{"RELEASE copying"}
	if pg.Code(err) == pg.UniqueViolation {
		r.opening = []string{"ROLLBACK TO copying", "RELEASE copying"}
		return false, nil
	}
	return err == nil, err
}

// copyData encodes inserts as COPY reads them.
type copyData struct {
	changes []change.Change
	places  []int
	row     change.Row
	encode  func([]byte, change.Row) []byte
	pending []byte
	sent    int
}

func (d *copyData) Read(p []byte) (int, error) {
	if d.sent == len(d.pending) {
		d.pending, d.sent = d.pending[:0], 0
		for ; len(d.changes) > 0 && len(d.pending) < 4*len(p); d.changes = d.changes[1:] {
			d.changes[0].New.Read(d.row, d.places)
			d.pending = d.encode(d.pending, d.row)
		}
		if len(d.pending) == 0 {
			return 0, io.EOF
		}
	}
	n := copy(p, d.pending[d.sent:])
	d.sent += n
	return n, nil
}

func appendBinaryRow(out []byte, row change.Row) []byte {
	out = binary.BigEndian.AppendUint16(out, uint16(len(row))) // At most 1,600 columns.
	for _, value := range row {
		out = appendValue(out, value)
	}
	return out
}

var textEscapes = [256]byte{'\\': '\\', '\n': 'n', '\r': 'r', '\t': 't'}

func appendTextRow(out []byte, row change.Row) []byte {
	for i, value := range row {
		if i > 0 {
			out = append(out, '\t')
		}
		if value == nil {
			out = append(out, `\N`...)
		}
		start := 0
		for at, b := range value {
			if escape := textEscapes[b]; escape != 0 {
				out, start = append(append(out, value[start:at]...), '\\', escape), at+1
			}
		}
		out = append(out, value[start:]...)
	}
	return append(out, '\n')
}
