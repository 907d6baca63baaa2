package archive

import (
	"context"
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// pipeline sends many statements in one round trip, since the archive may be far away.
type pipeline struct {
	conn *pgconn.PgConn
	// opening holds statements that go out in front of whatever is sent next.
	opening []string
	batch   *pgconn.Batch
	// running yields the result of the statements that were last sent. It is nil once that has been read.
	running chan error
	// copying is set while what runs is a COPY that takes more rows.
	copying *openCopy
}

// queue adds a statement whose parameters are in binary form.
func (p *pipeline) queue(sql string, params ...[]byte) {
	if p.batch == nil {
		p.batch = &pgconn.Batch{}
		for _, statement := range p.opening {
			p.batch.ExecParams(statement, nil, nil, nil, nil)
		}
		p.opening = nil
	}
	p.batch.ExecParams(sql, params, nil, rowset.Binary, nil)
}

// send starts what is queued, once what was sent before has succeeded.
func (p *pipeline) send(ctx context.Context) error {
	if p.batch == nil {
		return nil
	}
	if err := p.wait(); err != nil {
		return err
	}
	batch, running := p.batch, make(chan error, 1)
	p.batch, p.running = nil, running
	go func() { running <- p.conn.ExecBatch(ctx, batch).Close() }()
	return nil
}

func (p *pipeline) wait() (err error) {
	if p.copying != nil {
		_ = p.copying.rows.Close() // It cannot fail.
		p.copying = nil
	}
	if p.running != nil {
		err, p.running = <-p.running, nil
	}
	return err
}

// flush runs what is queued to its end, which leaves the connection free.
func (p *pipeline) flush(ctx context.Context) error {
	if err := p.send(ctx); err != nil {
		return err
	}
	return p.wait()
}

func int8Bytes[T int64 | uint64](n T) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

// appendValue writes a length and the bytes, as binary COPY and binary arrays both do.
func appendValue(out, value []byte) []byte {
	if value == nil {
		return append(out, 0xff, 0xff, 0xff, 0xff)
	}
	return append(binary.BigEndian.AppendUint32(out, uint32(len(value))), value...) // A value is under 1 GB.
}

// rowArrays passes rows to a statement as one array for each column, for unnest under the alias u.
type rowArrays struct {
	rows int
	// binary tells whether column values are in binary form or are text to be cast.
	binary        bool
	arrays, names []string
	params        [][]byte
}

// add passes one array, and returns the expression for its element.
func (a *rowArrays) add(oid uint32, typeName string, value func(row int) []byte) string {
	size := 20
	for i := range a.rows {
		size += 4 + len(value(i))
	}
	array := make([]byte, 0, size)
	for _, word := range []uint32{1, 1, oid, uint32(a.rows), 1} { // One dimension, may hold NULL, from index 1.
		array = binary.BigEndian.AppendUint32(array, word)
	}
	for i := range a.rows {
		array = appendValue(array, value(i))
	}
	a.params = append(a.params, array)
	a.arrays = append(a.arrays, fmt.Sprintf("$%d::%s[]", len(a.params), typeName))
	a.names = append(a.names, fmt.Sprintf("c%d", len(a.params)))
	return "u." + a.names[len(a.names)-1]
}

// column passes one of the table's columns.
func (a *rowArrays) column(c model.Column, value func(row int) []byte) string {
	if a.binary {
		return a.add(c.OID, c.Type, value)
	}
	return a.add(pgtype.TextOID, "text", value) + "::" + c.Type
}

// columns passes whole rows, and returns an expression for each column.
func (a *rowArrays) columns(columns []model.Column, row func(int) change.Row) []string {
	values := make([]string, len(columns))
	for n, c := range columns {
		values[n] = a.column(c, func(i int) []byte { return row(i)[n] })
	}
	return values
}

// fates passes what becomes of rows, as the select list that toCold expects.
func (a *rowArrays) fates(of func(row int) fate) string {
	var lsn [8]byte
	state := a.add(pgtype.TextOID, "text", func(i int) []byte { return of(i).state })
	position := a.add(pgtype.Int8OID, "bigint", func(i int) []byte { return binary.BigEndian.AppendUint64(lsn[:0], of(i).lsn) })
	return state + " AS _stow_state, " + position + " AS _stow_lsn"
}

func (a *rowArrays) from() string {
	return fmt.Sprintf("unnest(%s) AS u(%s)", strings.Join(a.arrays, ", "), strings.Join(a.names, ", "))
}
