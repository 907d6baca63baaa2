// Package change holds row changes as the stream delivers them, with column bytes left undecoded.
package change

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"
)

// Op is the kind of a change.
type Op byte

// The kinds of change, by their letters in pgoutput.
const (
	Insert   Op = 'I'
	Update   Op = 'U'
	Delete   Op = 'D'
	Truncate Op = 'T'
	// Unreadable stands for a change whose text has no UTF-8 form. It has no tuples.
	Unreadable Op = '?'
)

// Column is a column as the stream describes it.
type Column struct {
	Name string `json:"name"`
	OID  uint32 `json:"oid"`
	Key  bool   `json:"key,omitempty"`
}

// Relation is a table as it was when a change was made.
type Relation struct {
	OID     uint32   `json:"oid"`
	Columns []Column `json:"columns"`
	// Full marks REPLICA IDENTITY FULL, under which every column is flagged as key.
	Full bool `json:"full,omitempty"`
	// Binary tells whether the values come in binary form or as text.
	Binary bool `json:"binary,omitempty"`
}

// Equal reports whether changes under two relations are read alike.
func (r *Relation) Equal(o *Relation) bool {
	return r.OID == o.OID && r.Full == o.Full && r.Binary == o.Binary && slices.Equal(r.Columns, o.Columns)
}

// Change is one change to one table.
type Change struct {
	Op Op
	// Ours marks a transaction of pgstow's own: a removal or a restore.
	Ours bool
	XID  uint32
	// LSN is the position of the transaction's commit.
	LSN      uint64
	Relation *Relation
	// Old is the key or the whole row before the change. An update that keeps its key has none.
	Old, New Tuple
}

// Batch is a run of changes in commit order.
type Batch struct {
	Changes []Change
	// Partial marks a batch that ends inside a transaction, which the next batch continues.
	Partial bool
	// End is the position before which the stream is complete, and Time the source's clock there.
	End  uint64
	Time time.Time
}

// Tuple is pgoutput's TupleData, checked by Cut.
type Tuple []byte

// ErrMalformed means that bytes are not what pgoutput sends.
var ErrMalformed = errors.New("malformed change from the source")

// Cut splits a tuple of so many columns from the front of data.
func Cut(data []byte, columns int) (Tuple, []byte, error) {
	if len(data) < 2 || int(binary.BigEndian.Uint16(data)) != columns {
		return nil, nil, ErrMalformed
	}
	at := 2
	for range columns {
		switch {
		case at < len(data) && (data[at] == 'n' || data[at] == 'u'):
			at++
		case at+5 <= len(data) && (data[at] == 't' || data[at] == 'b'):
			at += 5 + int(binary.BigEndian.Uint32(data[at+1:]))
		default:
			return nil, nil, ErrMalformed
		}
	}
	if at > len(data) {
		return nil, nil, ErrMalformed
	}
	return Tuple(data[:at]), data[at:], nil
}

// Row holds a tuple's values. NULL is nil.
type Row [][]byte

var unchanged = []byte{0}

// Unchanged reports whether a value is a large one that an update did not resend.
func Unchanged(value []byte) bool { return len(value) == 1 && &value[0] == &unchanged[0] }

// Read puts the tuple's nth value at row[places[n]].
func (t Tuple) Read(row Row, places []int) {
	at := 2
	for _, place := range places {
		switch t[at] {
		case 'n':
			row[place] = nil
			at++
		case 'u':
			row[place] = unchanged
			at++
		default:
			end := at + 5 + int(binary.BigEndian.Uint32(t[at+1:]))
			row[place] = t[at+5 : end]
			at = end
		}
	}
}

// Values reads the tuple's values in their own order.
func (t Tuple) Values() Row {
	places := make([]int, binary.BigEndian.Uint16(t))
	for i := range places {
		places[i] = i
	}
	row := make(Row, len(places))
	t.Read(row, places)
	return row
}

// Tuple packs a row of values in text form.
func (r Row) Tuple() Tuple {
	t := binary.BigEndian.AppendUint16(nil, uint16(len(r))) // At most 1,600 columns.
	for _, value := range r {
		switch {
		case value == nil:
			t = append(t, 'n')
		case Unchanged(value):
			t = append(t, 'u')
		default:
			t = append(binary.BigEndian.AppendUint32(append(t, 't'), uint32(len(value))), value...) // A value is under 1 GB.
		}
	}
	return t
}

// Fill takes the values that an update did not resend from an earlier version of the row, which
// may be nil, and reports whether the row is now whole.
func (r Row) Fill(earlier Row) bool {
	whole := true
	for i, value := range r {
		if !Unchanged(value) {
			continue
		}
		// A large value is never NULL, so a NULL here is a column that the old key left out.
		if earlier != nil && earlier[i] != nil && !Unchanged(earlier[i]) {
			r[i] = earlier[i]
		} else {
			whole = false
		}
	}
	return whole
}
