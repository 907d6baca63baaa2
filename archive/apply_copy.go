package archive

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
)

const (
	// copyWorthwhile is the number of inserts from which COPY repays its own round trip.
	copyWorthwhile = 500
	copyChunkBytes = 256 << 10
	binaryHeader   = "PGCOPY\n\xff\r\n\x00\x00\x00\x00\x00\x00\x00\x00\x00"
)

// openCopy is a COPY into a live table. It stays open until the connection is needed for something
// else, so that a backlog of inserts never waits for the archive's answer.
type openCopy struct {
	table    int32
	relation *change.Relation
	rows     *io.PipeWriter
	buffer   []byte
}

// copyInserts is the fast path for a run of nothing but inserts: COPY straight into the live table.
// It reports false, with nothing done, for other runs.
//
// A key that is taken means that a delete went unseen. In the stream that is rare, and fails the
// transaction, so that the changes come again by way of the backlog. There it is usual, and is caught.
func (r *run) copyInserts(ctx context.Context, changes []change.Change, catch bool) (bool, error) {
	notInsert := func(c change.Change) bool { return c.Op != change.Insert }
	if len(changes) < copyWorthwhile || r.Table.Shape.Keyless() || r.Generator != nil || slices.ContainsFunc(changes, notInsert) {
		return false, nil
	}
	if !catch {
		return true, r.copyRows(ctx, changes)
	}
	r.opening = append(r.opening, "SAVEPOINT copying")
	err := cmp.Or(r.copyRows(ctx, changes), r.wait())
	r.opening = []string{"RELEASE copying"}
	if pg.Code(err) == pg.UniqueViolation {
		r.opening = []string{"ROLLBACK TO copying", "RELEASE copying"}
		return false, nil
	}
	return err == nil, err
}

func (r *run) copyRows(ctx context.Context, changes []change.Change) error {
	if r.copying == nil || r.copying.table != r.Table.ID || r.copying.relation != changes[0].Relation || r.batch != nil {
		if err := r.startCopy(ctx, changes[0].Relation); err != nil {
			return err
		}
	}
	out, row, encode := r.copying, make(change.Row, len(r.active)), pg.AppendCopyText
	if r.binary {
		encode = appendBinaryRow
	}
	for i, c := range changes {
		r.readTuple(c.New, row)
		if out.buffer = encode(out.buffer, row); len(out.buffer) >= copyChunkBytes || i+1 == len(changes) {
			if _, err := out.rows.Write(out.buffer); err != nil {
				return cmp.Or(r.wait(), err)
			}
			out.buffer = out.buffer[:0]
		}
	}
	return nil
}

func (r *run) startCopy(ctx context.Context, relation *change.Relation) error {
	if err := r.flush(ctx); err != nil {
		return err
	}
	data, rows := io.Pipe()
	running, format := make(chan error, 1), "text"
	if r.copying = (&openCopy{table: r.Table.ID, relation: relation, rows: rows}); r.binary {
		r.copying.buffer, format = []byte(binaryHeader), "binary"
	}
	sql := strings.Join(append(r.opening, fmt.Sprintf("COPY %s (%s) FROM STDIN (FORMAT %s)", r.Table.Live(), pg.Names("", r.active), format)), "; ")
	r.opening, r.running = nil, running
	go func() {
		_, err := r.conn.CopyFrom(ctx, data, sql)
		_ = data.Close() // It cannot fail.
		running <- err
	}()
	return nil
}

func appendBinaryRow(out []byte, row [][]byte) []byte {
	out = binary.BigEndian.AppendUint16(out, uint16(len(row))) // At most 1,600 columns.
	for _, value := range row {
		out = appendValue(out, value)
	}
	return out
}
