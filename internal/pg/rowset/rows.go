package rowset

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// ID tells a table's rows apart: the printed key columns joined by NUL, or the digest of a keyless row.
type ID string

// Digest is the hash of a row's content.
type Digest [sha256.Size]byte

// Row is a row's identity and content.
type Row struct {
	ID     ID
	Digest Digest
}

// NewID joins the columns that Texts selects.
func NewID(texts [][]byte) ID {
	if len(texts) == 1 {
		return ID(texts[0])
	}
	return ID(bytes.Join(texts, []byte{0}))
}

// NewRow reads Texts followed by Digest. With no key columns the digest is the ID.
func NewRow(values [][]byte) Row {
	last := len(values) - 1
	row := Row{ID: ID(values[0])}
	if last > 1 {
		row.ID = NewID(values[:last])
	}
	copy(row.Digest[:], values[last])
	return row
}

// IDs lists the identities of rows.
func IDs(rows []Row) []ID {
	ids := make([]ID, len(rows))
	for i, row := range rows {
		ids[i] = row.ID
	}
	return ids
}

// Arrays encodes keys as one array literal for each of their columns.
func Arrays(ids []ID, columns int) [][]byte {
	arrays := make([][]byte, columns)
	for i := range arrays {
		arrays[i] = append(make([]byte, 0, 12*len(ids)), '{')
	}
	for n, id := range ids {
		rest := string(id)
		for i, array := range arrays {
			var text string
			text, rest, _ = strings.Cut(rest, "\x00")
			if n > 0 {
				array = append(array, ',')
			}
			array = append(array, '"')
			for j := range len(text) {
				if text[j] == '"' || text[j] == '\\' {
					array = append(array, '\\')
				}
				array = append(array, text[j])
			}
			arrays[i] = append(array, '"')
		}
	}
	for i := range arrays {
		arrays[i] = append(arrays[i], '}')
	}
	return arrays
}

// Binary asks for every result column in binary form: text as it is, and a digest as its bytes.
var Binary = []int16{1}

// Scan runs a statement with text parameters in one round trip. The values passed to each are only lent.
func Scan(ctx context.Context, conn *pgconn.PgConn, sql string, params [][]byte, each func(values [][]byte)) error {
	result := conn.ExecParams(ctx, sql, params, nil, nil, Binary)
	for result.NextRow() {
		each(result.Values())
	}
	_, err := result.Close()
	return err
}

// Collect runs a statement that selects what NewRow reads.
func Collect(ctx context.Context, conn *pgconn.PgConn, sql string, params [][]byte) (rows []Row, err error) {
	err = Scan(ctx, conn, sql, params, func(values [][]byte) { rows = append(rows, NewRow(values)) })
	return rows, err
}

const encodingVersion = 1

// Encode packs rows for storage.
func Encode(rows []Row) []byte {
	data := append(make([]byte, 0, 44*len(rows)+1), encodingVersion)
	for _, row := range rows {
		data = binary.AppendUvarint(data, uint64(len(row.ID)))
		data = append(append(data, row.ID...), row.Digest[:]...)
	}
	return data
}

// Decode unpacks what Encode packed.
func Decode(data []byte) (rows []Row, err error) {
	if err := EachEncoded(data, func(id []byte, digest Digest) { rows = append(rows, Row{ID(id), digest}) }); err != nil {
		return nil, err
	}
	return rows, nil
}

var errDamaged = errors.New("a recorded batch is damaged, or was written by a later pgstow")

// EachEncoded visits the rows that Encode packed. The id is a slice of data, not a copy.
func EachEncoded(data []byte, visit func(id []byte, digest Digest)) error {
	if len(data) == 0 || data[0] != encodingVersion {
		return errDamaged
	}
	for data = data[1:]; len(data) > 0; {
		size, n := binary.Uvarint(data)
		if n <= 0 || size > uint64(len(data)) || uint64(len(data)-n) < size+sha256.Size {
			return errDamaged
		}
		data = data[n:]
		visit(data[:size], Digest(data[size:]))
		data = data[size+sha256.Size:]
	}
	return nil
}
