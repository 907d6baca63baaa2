package replication

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// ErrNeedsText means that a table has a column whose binary form the archive cannot take.
// The stream must start again as text.
var ErrNeedsText = errors.New("the stream must switch to text")

// TravelsInBinary reports whether the archive can take a source type's binary form as it is.
func TravelsInBinary(oid uint32) bool {
	return rowset.Exact(oid) || oid == pgtype.Float4OID || oid == pgtype.Float8OID
}

// sink receives what the decoder reads. A change's tuples are valid only during the call.
type sink interface {
	add(c change.Change) error
	commit(end uint64, at time.Time, urgent bool) error
}

// decoder reads version 1 of the pgoutput protocol. pglogrepl's parser copies every column, which
// would cost more than all the rest of pgstow's work on a row.
type decoder struct {
	prefix    string
	binary    bool
	out       sink
	relations map[uint32]*change.Relation
	// position is where the stream is complete; transactions that commit before it are skipped.
	position uint64

	inTransaction, skip, urgent bool
	// unchanged is set in a transaction whose updates only move rows within their table.
	unchanged bool
	// template carries what the changes of the current transaction share.
	template change.Change
	// removalsAhead is by how many pgstow's own deletes outnumber the other recent changes, up to recentChanges.
	removalsAhead int
}

const recentChanges = 50_000

// mostlyRemovals reports whether most of the recent changes were pgstow's own deletes.
func (d *decoder) mostlyRemovals() bool { return d.removalsAhead > 0 }

var postgresEpoch = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

func (d *decoder) decode(message []byte) error {
	if len(message) == 0 {
		return change.ErrMalformed
	}
	switch kind, body := message[0], message[1:]; kind {
	case 'B':
		if len(body) < 20 {
			return change.ErrMalformed
		}
		d.template = change.Change{LSN: binary.BigEndian.Uint64(body), XID: binary.BigEndian.Uint32(body[16:])}
		d.inTransaction, d.skip, d.urgent, d.unchanged = true, d.template.LSN < d.position, false, false
	case 'C':
		return d.commit(body)
	case 'R':
		return d.relation(body)
	case 'I', 'U', 'D':
		return d.row(change.Op(kind), body)
	case 'T':
		return d.truncate(body)
	case 'M':
		d.mark(body)
	}
	return nil // Types and origins tell nothing that the catalog does not.
}

func (d *decoder) commit(body []byte) error {
	if len(body) < 25 {
		return change.ErrMalformed
	}
	if d.inTransaction = false; d.skip {
		return nil
	}
	d.position = binary.BigEndian.Uint64(body[9:])
	since := time.Duration(binary.BigEndian.Uint64(body[17:])) * time.Microsecond
	return d.out.commit(d.position, postgresEpoch.Add(since), d.urgent)
}

// advance records that no transaction commits before lsn but those already delivered.
func (d *decoder) advance(lsn uint64, at time.Time, urgent bool) error {
	if d.inTransaction || lsn < d.position {
		return nil
	}
	d.position = lsn
	return d.out.commit(lsn, at, urgent)
}

func (d *decoder) mark(body []byte) {
	if len(body) < 9 || body[0]&1 == 0 {
		return
	}
	if prefix, rest, _ := bytes.Cut(body[9:], []byte{0}); string(prefix) == d.prefix && len(rest) >= 4 {
		d.template.Ours = d.template.Ours || string(rest[4:]) == markOurs
		d.urgent = d.urgent || string(rest[4:]) == markBarrier
		d.unchanged = d.unchanged || string(rest[4:]) == markUnchanged
	}
}

func (d *decoder) relation(body []byte) error {
	if len(body) < 4 {
		return change.ErrMalformed
	}
	r := &change.Relation{OID: binary.BigEndian.Uint32(body), Binary: d.binary}
	_, rest, _ := bytes.Cut(body[4:], []byte{0})
	if _, rest, _ = bytes.Cut(rest, []byte{0}); len(rest) < 3 {
		return change.ErrMalformed
	}
	r.Full = rest[0] == 'f'
	columns := binary.BigEndian.Uint16(rest[1:])
	rest = rest[3:]
	for range columns {
		if len(rest) == 0 {
			return change.ErrMalformed
		}
		name, after, _ := bytes.Cut(rest[1:], []byte{0})
		if len(after) < 8 {
			return change.ErrMalformed
		}
		c := change.Column{Name: string(name), OID: binary.BigEndian.Uint32(after), Key: rest[0]&1 != 0}
		if d.binary && !TravelsInBinary(c.OID) {
			return ErrNeedsText
		}
		r.Columns, rest = append(r.Columns, c), after[8:]
	}
	d.relations[r.OID] = r
	return nil
}

func (d *decoder) start(op change.Op, body []byte) (change.Change, error) {
	c := d.template
	if len(body) < 4 || !d.inTransaction {
		return c, change.ErrMalformed
	}
	oid := binary.BigEndian.Uint32(body)
	if c.Op, c.Relation = op, d.relations[oid]; c.Relation == nil {
		return c, fmt.Errorf("%w: relation %d was never described", change.ErrMalformed, oid)
	}
	return c, nil
}

func (d *decoder) row(op change.Op, body []byte) error {
	c, err := d.start(op, body)
	if err != nil || d.skip || d.unchanged && op == change.Update {
		return err
	}
	for body = body[4:]; len(body) > 0; {
		tuple := &c.Old
		if body[0] == 'N' {
			tuple = &c.New
		}
		if *tuple, body, err = change.Cut(body[1:], len(c.Relation.Columns)); err != nil {
			return err
		}
	}
	if op == change.Delete && c.Old == nil || op != change.Delete && c.New == nil {
		return change.ErrMalformed
	}
	if c.Ours && op == change.Delete {
		d.removalsAhead = min(d.removalsAhead+1, recentChanges)
	} else {
		d.removalsAhead = max(d.removalsAhead-1, 0)
	}
	return d.out.add(c)
}

func (d *decoder) truncate(body []byte) error {
	if len(body) < 5 {
		return change.ErrMalformed
	}
	for body = body[5:]; len(body) > 0 && !d.skip; body = body[4:] {
		c, err := d.start(change.Truncate, body)
		if err != nil {
			return err
		}
		if err := d.out.add(c); err != nil {
			return err
		}
	}
	return nil
}
