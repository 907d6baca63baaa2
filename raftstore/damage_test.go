package raftstore

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// TestDamageIsNamedAndABackupGoesOverIt damages each file in turn. A node must open whole, or say how to recover.
func TestDamageIsNamedAndABackupGoesOverIt(t *testing.T) {
	t.Parallel()
	sound := t.TempDir()
	s := open(t, Options{Dir: sound})
	must(t, s.Update(t.Context(), keepSecret))
	must(t, s.raft.Snapshot().Error())
	for range 30 {
		must(t, s.Update(t.Context(), increment))
	}
	backup := s.Local()
	must(t, s.Close())
	snapshots, _ := filepath.Glob(filepath.Join(sound, folder, "snapshots", "*"))
	snapshot := filepath.Join("snapshots", filepath.Base(snapshots[0]))

	type damage struct {
		file   string
		spoil  func([]byte) []byte
		severe bool
	}
	page, random := os.Getpagesize(), rand.NewChaCha8([32]byte{})
	cut := func(size int) func([]byte) []byte { return func(data []byte) []byte { return data[:size] } }
	cases := []damage{
		{logFile, cut(0), true}, {logFile, cut(100), true}, {logFile, cut(2 * page), true}, {logFile, cut(3*page + 7), true},
		{logFile, func(data []byte) []byte {
			return append(data[:2*page], bytes.Repeat([]byte{0xa5}, len(data)-2*page)...)
		}, true},
		{logFile, func(data []byte) []byte { return make([]byte, len(data)) }, true},
		{logFile, func(data []byte) []byte { return bytes.ReplaceAll(data, []byte(`"writes":[`), []byte(`"writes":}`)) }, true},
		{identityFile, cut(10), true},
		{filepath.Join(snapshot, "state.bin"), cut(10), true},
		// The log still has the entries before this snapshot.
		{filepath.Join(snapshot, "meta.json"), cut(10), false},
	}
	for id := 2; id < 12; id++ { // Some of these pages are free.
		for _, skip := range []int{0, 16} { // With and without the page's header.
			cases = append(cases, damage{logFile, func(data []byte) []byte {
				_, _ = random.Read(data[id*page+skip : (id+1)*page])
				return data
			}, false})
		}
	}
	for i, c := range cases {
		dir := t.TempDir()
		must(t, os.CopyFS(dir, os.DirFS(sound)))
		file := filepath.Join(dir, folder, c.file)
		data, err := os.ReadFile(file)
		must(t, err)
		must(t, os.WriteFile(file, c.spoil(data), 0o600))

		_, loadErr := Load(dir)
		node, err := Open(Options{Dir: dir})
		if err == nil && !c.severe {
			expect(t, node, 31)
			must(t, node.Close())
			continue
		}
		for _, err := range []error{loadErr, err} {
			if err == nil || !strings.Contains(err.Error(), "is damaged") || !strings.Contains(err.Error(), "cluster restore") {
				t.Fatalf("damage %d, to %s, gave: %v", i, c.file, err)
			}
		}
		_, err = Restore(dir, backup)
		must(t, err)
		expect(t, open(t, Options{Dir: dir}), 31)
	}
}
