package kv

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
)

// snapshot is a whole state. On disk it is JSON in gzip, whose checksum reveals damage.
type snapshot struct {
	Format  int      `json:"pgstow_store_format"`
	Index   uint64   `json:"index"`
	Records []record `json:"records"`
}

// Encode writes the state, without its key, as a snapshot or a backup.
func (s *State) Encode(w io.Writer) error {
	zip := gzip.NewWriter(w)
	if err := json.NewEncoder(zip).Encode(snapshot{Format, s.index, s.walk(nil)}); err != nil {
		return err
	}
	return zip.Close()
}

// Decode reads what Encode wrote.
func Decode(r io.Reader) (*State, error) {
	snap, err := readSnapshot(r)
	if err != nil {
		return nil, fmt.Errorf("it is damaged, or is not a copy of a pgstow store: %w", err)
	}
	if err := CheckFormat(snap.Format); err != nil {
		return nil, err
	}
	state := Empty()
	state.index = snap.Index
	for _, r := range snap.Records {
		state.set(r)
	}
	return state, nil
}

func readSnapshot(r io.Reader) (snap snapshot, err error) {
	zip, err := gzip.NewReader(r)
	if err != nil {
		return snap, err
	}
	if err := json.NewDecoder(zip).Decode(&snap); err != nil {
		return snap, err
	}
	_, err = io.Copy(io.Discard, io.LimitReader(zip, 1<<10)) // The checksum is at the very end.
	return snap, err
}

// CheckFormat refuses stored data that this version cannot read.
func CheckFormat(format int) error {
	if format != Format {
		return fmt.Errorf("the store has format %d and this pgstow reads format %d: run the version that wrote it, or a later one", format, Format)
	}
	return nil
}
