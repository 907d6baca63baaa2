package replication

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// CopyWithDigests is CopyRows for a whole table, with each row's digest after its columns.
//
// The digest is that of rowset.Digest, but is computed here: in SQL it costs the source more than the rest of the copy.
// It only serves to find the row. Before a removal the archive computes it again from what it stores.
func CopyWithDigests(ctx context.Context, conn *pgconn.PgConn, t *catalog.Table, columns []model.Column, load func(io.Reader) error) error {
	d, list := &digester{columns: len(columns), fields: len(columns)}, copyList(columns)
	for i, c := range columns {
		if rowset.Exact(c.OID) {
			d.hashed = append(d.hashed, hashedField{i, c.OID})
			continue
		}
		d.hashed, d.fields = append(d.hashed, hashedField{d.fields, pgtype.TextOID}), d.fields+1
		list += ", " + rowset.Printed(rowset.Source.Value("t.", c))
	}
	const mostFields = 1664 // PostgreSQL's limit on a select list.
	if d.fields > mostFields {
		return Pipe(ctx, conn, fmt.Sprintf("SELECT %s, %s FROM %s AS t", copyList(columns), rowset.Source.Digest("t.", columns), t.From()), load)
	}
	return Pipe(ctx, conn, fmt.Sprintf("SELECT %s FROM %s AS t", list, t.From()), func(rows io.Reader) error {
		d.in = bufio.NewReaderSize(rows, 256<<10)
		return load(d)
	})
}

// digester reads rows in binary COPY format, and passes on their first columns followed by a digest.
type digester struct {
	in *bufio.Reader
	// A row comes with so many fields: the columns, then the printed form of each whose binary form may vary.
	columns, fields int
	hashed          []hashedField

	// out[sent:] is ready to be read.
	out          []byte
	sent         int
	begun, ended bool
	// record and starts are scratch space for one row.
	record []byte
	starts []int
}

// hashedField is the field that stands for a column in the digest, and the type that record_send gives it.
type hashedField struct {
	field int
	oid   uint32
}

func (d *digester) Read(p []byte) (int, error) {
	if d.sent == len(d.out) {
		d.out, d.sent = d.out[:0], 0
		for !d.ended && len(d.out) < len(p) {
			if err := d.next(); err != nil {
				return 0, fmt.Errorf("read a copied row: %w", err)
			}
		}
	}
	if len(d.out) == 0 && d.ended {
		return 0, io.EOF
	}
	n := copy(p, d.out[d.sent:])
	d.sent += n
	return n, nil
}

// pass appends the next n bytes to out, and returns them.
func (d *digester) pass(n int) ([]byte, error) {
	start := len(d.out)
	d.out = slices.Grow(d.out, n)[:start+n]
	_, err := io.ReadFull(d.in, d.out[start:])
	return d.out[start:], err
}

// next passes on the header, one row, or the trailer.
func (d *digester) next() error {
	if !d.begun {
		const headerBytes = 19
		d.begun = true
		_, err := d.pass(headerBytes)
		return err
	}
	count, err := d.pass(2)
	if err != nil {
		return err
	}
	if d.ended = count[0] == 0xff; d.ended {
		return nil
	}
	binary.BigEndian.PutUint16(count, uint16(d.columns+1)) // At most 1,600 columns.
	d.starts = append(d.starts[:0], len(d.out))
	for range d.fields {
		length, err := d.pass(4)
		if err != nil {
			return err
		}
		if _, err := d.pass(max(int(int32(binary.BigEndian.Uint32(length))), 0)); err != nil { // NULL has the length -1.
			return err
		}
		d.starts = append(d.starts, len(d.out))
	}
	d.record = binary.BigEndian.AppendUint32(d.record[:0], uint32(d.columns))
	for _, h := range d.hashed {
		d.record = append(binary.BigEndian.AppendUint32(d.record, h.oid), d.out[d.starts[h.field]:d.starts[h.field+1]]...)
	}
	digest := sha256.Sum256(d.record)
	d.out = append(binary.BigEndian.AppendUint32(d.out[:d.starts[d.columns]], sha256.Size), digest[:]...)
	return nil
}
