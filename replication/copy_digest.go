package replication

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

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
	return pipe(ctx, conn, fmt.Sprintf("SELECT %s FROM %s AS t", list, t.From()), func(out io.Writer) io.Writer {
		d.out = out
		return d
	}, load)
}

// digester takes rows in binary COPY format, and passes on their first columns followed by a digest.
type digester struct {
	out io.Writer
	// A row comes with so many fields: the columns, then the printed form of each whose binary form may vary.
	columns, fields int
	hashed          []hashedField

	// begun is set once the header has passed.
	begun bool
	// row, record and starts are scratch space.
	row, record []byte
	starts      []int
}

// hashedField is the field that stands for a column in the digest, and the type that record_send gives it.
type hashedField struct {
	field int
	oid   uint32
}

var errNotOneRow = errors.New("a message of the source's COPY is not one whole row")

// Write takes one of the server's messages, each of which is a row or the trailer. The first starts with the header.
func (d *digester) Write(message []byte) (int, error) {
	const headerBytes, trailer = 19, "\xff\xff"
	row := message
	if d.row = d.row[:0]; !d.begun && len(row) >= headerBytes {
		d.begun, d.row, row = true, append(d.row, row[:headerBytes]...), row[headerBytes:]
	}
	if string(row) == trailer {
		return d.out.Write(message)
	}
	if !d.findFields(row) {
		return 0, errNotOneRow
	}
	d.record = binary.BigEndian.AppendUint32(d.record[:0], uint32(d.columns))
	for _, h := range d.hashed {
		d.record = append(binary.BigEndian.AppendUint32(d.record, h.oid), row[d.starts[h.field]:d.starts[h.field+1]]...)
	}
	digest := sha256.Sum256(d.record)
	d.row = binary.BigEndian.AppendUint16(d.row, uint16(d.columns+1)) // At most 1,600 columns.
	d.row = append(d.row, row[d.starts[0]:d.starts[d.columns]]...)
	d.row = append(binary.BigEndian.AppendUint32(d.row, sha256.Size), digest[:]...)
	_, err := d.out.Write(d.row)
	return len(message), err
}

// findFields notes where each of a row's fields starts, and where the last ends. It reports whether they make up the row.
func (d *digester) findFields(row []byte) bool {
	at := 2 // The count of fields comes first.
	d.starts = append(d.starts[:0], at)
	for range d.fields {
		if at+4 > len(row) {
			return false
		}
		at += 4 + max(int(int32(binary.BigEndian.Uint32(row[at:]))), 0) // NULL has the length -1.
		d.starts = append(d.starts, at)
	}
	return at == len(row)
}
