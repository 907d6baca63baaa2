package archive

import (
	"encoding/binary"
	"slices"
	"strconv"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// queueRemovals is the fast path for a run of nothing but pgstow's own deletes by an integer key: one
// statement a transaction, which usually scans a range. It reports false, with nothing done, for other runs.
func (r *run) queueRemovals(changes []change.Change) bool {
	key := r.Table.Shape.KeyColumns()
	if !rowset.Serial(key) || slices.ContainsFunc(changes, func(c change.Change) bool { return !c.Ours || c.Op != change.Delete }) {
		return false
	}
	at := slices.IndexFunc(r.active, func(c model.Column) bool { return c.Name == key[0].Name })
	row, ids := make(change.Row, len(r.active)), []rowset.ID(nil)
	r.queue(r.Table.openPartitionSQL())
	for i, c := range changes {
		c.Old.Read(row, r.places)
		if ids = append(ids, r.integer(row[at])); i+1 == len(changes) || changes[i+1].LSN != c.LSN {
			match, params := rowset.Archive.Find("l.", key, ids)
			r.batch.ExecParams(r.Table.retireSQL(match, fate{archived, c.LSN})+"SELECT", params, nil, nil, nil)
			ids = ids[:0]
		}
	}
	return true
}

func (r *run) integer(value []byte) rowset.ID {
	switch {
	case !r.binary:
		return rowset.ID(value)
	case len(value) == 4:
		return rowset.ID(strconv.Itoa(int(int32(binary.BigEndian.Uint32(value))))) // Two's complement.
	}
	return rowset.ID(strconv.FormatInt(int64(binary.BigEndian.Uint64(value)), 10)) // Two's complement.
}
