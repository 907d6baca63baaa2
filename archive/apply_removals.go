package archive

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// removalWorthwhile is the fewest deletes for which a removal is cut out of a mixed run, to take the fast path.
const removalWorthwhile = 200

// queueRemovals is the fast path for a run of nothing but pgstow's own deletes: one statement a transaction, with no
// collapsing. It reports false, with nothing done, for other runs, and for keys of several columns, which gain nothing by it.
func (r *run) queueRemovals(changes []change.Change) bool {
	var queueTransaction func([]change.Change, fate)
	switch key := r.Table.Shape.KeyColumns(); {
	case slices.ContainsFunc(changes, func(c change.Change) bool { return !c.Ours || c.Op != change.Delete }):
		return false
	case rowset.Serial(key):
		queueTransaction = r.queueIntegerRemovals
	case len(key) == 1 && rowset.Exact(key[0].OID):
		queueTransaction = r.queueKeyedRemovals
	case len(key) == 0 && changes[0].Relation.Full && r.binary && rowset.DigestsSent(r.active):
		queueTransaction = r.queueKeylessRemovals
	default:
		return false
	}
	r.queue(r.Table.openPartitionSQL())
	for len(changes) > 0 {
		lsn := changes[0].LSN
		n := slices.IndexFunc(changes, func(c change.Change) bool { return c.LSN != lsn })
		if n < 0 {
			n = len(changes)
		}
		queueTransaction(changes[:n], fate{archived, lsn})
		changes = changes[n:]
	}
	return true
}

// keysOf reads the single key column of some deletes.
func (r *run) keysOf(deletes []change.Change) (key model.Column, values [][]byte) {
	at := slices.IndexFunc(r.active, func(c model.Column) bool { return c.Name == r.Table.Shape.Key[0] })
	row := make(change.Row, len(r.active))
	for _, c := range deletes {
		c.Old.Read(row, r.places)
		values = append(values, row[at])
	}
	return r.active[at], values
}

// queueIntegerRemovals usually scans a range.
func (r *run) queueIntegerRemovals(deletes []change.Change, f fate) {
	key, values := r.keysOf(deletes)
	ids := make([]rowset.ID, len(values))
	for i, value := range values {
		ids[i] = r.integer(value)
	}
	match, params := rowset.Archive.Find("l.", []model.Column{key}, ids)
	r.batch.ExecParams(r.Table.retireSQL(match, f)+"SELECT", params, nil, nil, nil)
}

func (r *run) queueKeyedRemovals(deletes []change.Change, f fate) {
	key, values := r.keysOf(deletes)
	a := &rowArrays{rows: len(values), binary: r.binary}
	value := a.column(key, func(i int) []byte { return values[i] })
	r.queue(r.Table.retireSQL(fmt.Sprintf("l.%s = ANY(ARRAY(SELECT %s FROM %s))", pg.Ident(key.Name), value, a.from()), f)+"SELECT", a.params...)
}

// queueKeylessRemovals digests the rows here, which spares the archive parsing and printing each of them.
func (r *run) queueKeylessRemovals(deletes []change.Change, f fate) {
	var (
		digests []rowset.Digest
		copies  = make(map[rowset.Digest]int64, len(deletes))
		row     = make(change.Row, len(r.active))
	)
	for _, c := range deletes {
		c.Old.Read(row, r.places)
		digest := rowset.DigestSent(r.active, row)
		if copies[digest]++; copies[digest] == 1 {
			digests = append(digests, digest)
		}
	}
	a := &rowArrays{rows: len(digests)}
	digest := a.add(pgtype.ByteaOID, "bytea", func(i int) []byte { return digests[i][:] })
	count := a.add(pgtype.Int8OID, "bigint", func(i int) []byte { return int8Bytes(copies[digests[i]]) })
	r.queue(r.Table.retireSQL(fmt.Sprintf("l.ctid = ANY(ARRAY(SELECT c.ctid FROM %s, LATERAL (SELECT ctid FROM %s WHERE _stow_digest = %s LIMIT %s) AS c))",
		a.from(), r.Table.Live(), digest, count), f)+"SELECT", a.params...)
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
