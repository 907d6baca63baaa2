package replication

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/pg/change"
)

// transcript is a sink that prints what it gets.
type transcript []string

func (t *transcript) add(c change.Change) error {
	line := fmt.Sprintf("%c %d ours=%t", c.Op, c.Relation.OID, c.Ours)
	for _, tuple := range []change.Tuple{c.Old, c.New} {
		if tuple != nil {
			row, places := make(change.Row, len(c.Relation.Columns)), make([]int, len(c.Relation.Columns))
			for i := range places {
				places[i] = i
			}
			tuple.Read(row, places)
			line += fmt.Sprintf(" %q", row)
		}
	}
	*t = append(*t, line)
	return nil
}

func (t *transcript) commit(end uint64, _ time.Time, _ bool) error {
	*t = append(*t, fmt.Sprint("commit ", end))
	return nil
}

func u64(n uint64) string { return string(binary.BigEndian.AppendUint64(nil, n)) }

func begin(lsn uint64) string  { return "B" + u64(lsn) + u64(0) + "\x00\x00\x00\x07" }
func commit(lsn uint64) string { return "C\x00" + u64(lsn) + u64(lsn+1) + u64(0) }

const (
	oid      = "\x00\x00\x00\x09"
	relation = "R" + oid + "public\x00t\x00d\x00\x02" + "\x01id\x00\x00\x00\x00\x17\xff\xff\xff\xff" + "\x00v\x00\x00\x00\x03\xef\xff\xff\xff\xff"
	tuple    = "\x00\x02t\x00\x00\x00\x011n"
)

func mark(prefix string) string { return "M\x01" + u64(0) + prefix + "\x00\x00\x00\x00\x04ours" }

var sample = []string{
	begin(5), relation, "I" + oid + "N" + tuple, commit(5),
	begin(20), mark("another"), "U" + oid + "K" + tuple + "N" + tuple, commit(20),
	begin(30), mark("us"), "D" + oid + "K" + tuple, "T\x00\x00\x00\x01\x00" + oid, commit(30),
}

func newDecoder(out sink) *decoder {
	return &decoder{prefix: "us", out: out, position: 10, relations: map[uint32]*change.Relation{}}
}

func TestDecodeSkipsWhatIsAppliedAndKnowsOurMark(t *testing.T) {
	var got transcript
	d := newDecoder(&got)
	for _, message := range sample {
		if err := d.decode([]byte(message)); err != nil {
			t.Fatal(err)
		}
	}
	want := []string{`U 9 ours=false ["1" ""] ["1" ""]`, "commit 21", `D 9 ours=true ["1" ""]`, "T 9 ours=true", "commit 31"}
	if !slices.Equal(got, want) {
		t.Fatalf("got %q", got)
	}
	if d.binary = true; !errors.Is(d.decode([]byte(relation)), ErrNeedsText) {
		t.Fatal("an array column was accepted in binary form")
	}
}

func TestTheDecoderKnowsWhenMostChangesAreRemovals(t *testing.T) {
	d := newDecoder(&transcript{})
	deletes := func(prefix string, rows int, want bool) {
		t.Helper()
		for _, message := range slices.Concat([]string{begin(d.position), relation, mark(prefix)}, slices.Repeat([]string{"D" + oid + "K" + tuple}, rows), []string{commit(d.position)}) {
			if err := d.decode([]byte(message)); err != nil {
				t.Fatal(err)
			}
		}
		if d.mostlyRemovals() != want {
			t.Errorf("after %d deletes by %s, mostlyRemovals is %t", rows, prefix, !want)
		}
	}
	deletes("another", 100, false)
	deletes("us", 2*recentChanges, true)
	deletes("another", 100, true)
	deletes("another", recentChanges, false)
}

// Whatever the bytes, the decoder must not panic, nor pass on a tuple that cannot be read.
func FuzzDecode(f *testing.F) {
	for _, message := range sample {
		f.Add([]byte(message))
		f.Add([]byte(message[:len(message)-1]))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		d := newDecoder(&transcript{})
		for _, message := range slices.Concat([][]byte{[]byte(begin(20)), []byte(relation)}, bytes.Split(data, []byte("||"))) {
			if err := d.decode(message); err != nil && !errors.Is(err, change.ErrMalformed) {
				t.Fatal(err)
			}
		}
	})
}

func TestStandbyNames(t *testing.T) {
	for names, matches := range map[string]bool{
		"": false, "*": true, "a, b": false, "FIRST 2 (a, PgStow)": true, `ANY 1("*")`: true, `"pgstow, but not"`: false, "pgstow2": false,
	} {
		if (Slot{StandbyNames: names}).WouldBeStandby() != matches {
			t.Errorf("%q should give %t", names, matches)
		}
	}
}

func TestSnapshotsCompareAcrossWraparound(t *testing.T) {
	s := Snapshot{max: 5, running: []uint32{3, 1<<32 - 2}}
	for xid, sees := range map[uint32]bool{4: true, 3: false, 5: false, 9: false, 1<<32 - 2: false, 1<<32 - 1: true} {
		if s.Sees(xid) != sees {
			t.Errorf("transaction %d should give %t", xid, sees)
		}
	}
}
