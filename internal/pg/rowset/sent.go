package rowset

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
)

// DigestsSent reports whether DigestSent can digest rows of some columns.
func DigestsSent(columns []model.Column) bool {
	return !slices.ContainsFunc(columns, func(c model.Column) bool { return !Exact(c.OID) || c.SourceOID != c.OID || c.Computed })
}

// DigestSent is Side.Digest for a row whose values came in binary form. It lays them out as record_send does.
// It only finds a row's copy: no row is removed on the strength of it.
func DigestSent(columns []model.Column, values [][]byte) Digest {
	var space [1024]byte
	record := binary.BigEndian.AppendUint32(space[:0], uint32(len(columns)))
	for i, c := range columns {
		if record = binary.BigEndian.AppendUint32(record, c.OID); values[i] == nil {
			record = append(record, 0xff, 0xff, 0xff, 0xff)
		} else {
			record = append(binary.BigEndian.AppendUint32(record, uint32(len(values[i]))), values[i]...)
		}
	}
	return sha256.Sum256(record)
}
