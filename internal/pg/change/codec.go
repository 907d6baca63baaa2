package change

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
)

const codecVersion = 1

// stored is a Change whose relation is an index, so that each relation is written once.
type stored struct {
	Op       Op
	Ours     bool
	XID      uint32
	LSN      uint64
	Relation int
	Old, New []byte
}

type segment struct {
	Relations []*Relation
	Changes   []stored
}

// Encode packs changes that must wait in the archive.
func Encode(changes []Change) ([]byte, error) {
	s := segment{Changes: make([]stored, len(changes))}
	for i, c := range changes {
		if i == 0 || c.Relation != changes[i-1].Relation {
			s.Relations = append(s.Relations, c.Relation)
		}
		s.Changes[i] = stored{c.Op, c.Ours, c.XID, c.LSN, len(s.Relations) - 1, c.Old, c.New}
	}
	out := bytes.NewBuffer([]byte{codecVersion})
	err := gob.NewEncoder(out).Encode(s)
	return out.Bytes(), err
}

// Decode unpacks what Encode packed.
func Decode(data []byte) ([]Change, error) {
	if len(data) == 0 || data[0] != codecVersion {
		return nil, errors.New("waiting changes were written by a later pgstow: upgrade this one")
	}
	var s segment
	if err := gob.NewDecoder(bytes.NewReader(data[1:])).Decode(&s); err != nil {
		return nil, fmt.Errorf("read waiting changes: %w", err)
	}
	changes := make([]Change, len(s.Changes))
	for i, c := range s.Changes {
		if c.Relation < 0 || c.Relation >= len(s.Relations) {
			return nil, ErrMalformed
		}
		changes[i] = Change{c.Op, c.Ours, c.XID, c.LSN, s.Relations[c.Relation], c.Old, c.New}
	}
	return changes, nil
}
