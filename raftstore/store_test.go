package raftstore

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
)

const (
	counters = kv.Table[int]("counter")
	secrets  = kv.Table[kv.Sealed]("secret")
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, options Options) *Store {
	t.Helper()
	s, err := Open(options)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func increment(tx *kv.Tx) error {
	n, err := counters.Lookup(tx, "n")
	counters.Put(tx, "n", n+1)
	return err
}

func keepSecret(tx *kv.Tx) error {
	secrets.Put(tx, "password", tx.Seal("hunter2"))
	return increment(tx)
}

func expect(t *testing.T, s *Store, want int) {
	t.Helper()
	state, err := s.Read(t.Context())
	must(t, err)
	if got, _ := counters.Lookup(state, "n"); got != want {
		t.Fatalf("node %s counts %d, want %d", s.options.Name, got, want)
	}
	if sealed, _ := secrets.Lookup(state, "password"); sealed != nil {
		if got, err := state.Unseal(sealed); got != "hunter2" {
			t.Fatalf("the secret is %q, %v", got, err)
		}
	}
}

func TestConcurrentUpdatesSurviveCompactionAndRestart(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := open(t, Options{Dir: dir})
	must(t, s.Update(t.Context(), keepSecret))
	var writers sync.WaitGroup
	for range 4 {
		writers.Go(func() {
			for range 70 {
				if err := s.Update(t.Context(), increment); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	must(t, s.Close())
	again := open(t, Options{Dir: dir})
	expect(t, again, 281)
	if again.disk.snapshotIndex() == 0 || again.ClusterID() != s.ClusterID() {
		t.Errorf("snapshot at %d, cluster %q after %q", again.disk.snapshotIndex(), again.ClusterID(), s.ClusterID())
	}
}

func TestASoleVoterDoesNotWaitForAnElection(t *testing.T) {
	t.Parallel()
	dir, quickest := t.TempDir(), time.Hour
	for range 5 { // Raft's own timer could never be quicker than heartbeat, however idle the machine.
		s := open(t, Options{Dir: dir})
		started := time.Now()
		expect(t, s, 0)
		quickest = min(quickest, time.Since(started))
		must(t, s.Close())
	}
	if quickest > heartbeat*9/10 {
		t.Errorf("the first read took %v at best", quickest)
	}
}

func TestACommandSentTwiceAppliesOnce(t *testing.T) {
	t.Parallel()
	s := open(t, Options{Dir: t.TempDir()})
	tx := s.Local().Begin()
	must(t, increment(tx))
	for _, c := range []struct {
		id   string
		want bool
	}{{"first", true}, {"first", true}, {"stale", false}} {
		command, _ := tx.Command(c.id)
		if committed, err := s.propose(t.Context(), command); committed != c.want || err != nil {
			t.Fatalf("command %s: %v, %v", c.id, committed, err)
		}
	}
	expect(t, s, 1)
}

func TestAnUnknownCommandHaltsTheNode(t *testing.T) {
	t.Parallel()
	s := open(t, Options{Dir: t.TempDir()})
	expect(t, s, 0)
	_, _ = s.propose(t.Context(), kv.Command{Format: kv.Format + 1})
	if _, err := s.Recent(t.Context()); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("reading gave %v", err)
	}
}

func TestTheDirectoryIsLockedAndHoldsNoSecretInClear(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := open(t, Options{Dir: dir})
	must(t, s.Update(t.Context(), keepSecret))
	if _, err := Open(Options{Dir: dir}); !errors.Is(err, ErrInUse) {
		t.Errorf("a second Open gave %v", err)
	}
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		data, _ := os.ReadFile(path)
		if bytes.Contains(data, []byte("hunter2")) || entry.Name() != keyFile && bytes.Contains(data, []byte(s.Local().Key())) {
			t.Errorf("%s holds a secret", path)
		}
		return err
	}))
	must(t, s.Close())
	must(t, os.Remove(filepath.Join(dir, folder, keyFile)))
	if _, err := Open(Options{Dir: dir}); err == nil || !strings.Contains(err.Error(), keyFile) {
		t.Errorf("opening without the key gave %v", err)
	}
}

func TestABackupIsCheckedAndRestoresAsANewCluster(t *testing.T) {
	t.Parallel()
	s := open(t, Options{Dir: t.TempDir()})
	must(t, s.Update(t.Context(), keepSecret))
	var backup bytes.Buffer
	must(t, WriteBackup(&backup, s.Local()))
	whole, key := backup.Bytes(), s.Local().Key()
	if _, err := ReadBackup(bytes.NewReader(whole[:len(whole)-3]), key); err == nil {
		t.Error("a truncated backup was accepted")
	}
	if _, err := ReadBackup(bytes.NewReader(whole), kv.NewKey()); err == nil {
		t.Error("a wrong key was accepted")
	}
	state, err := ReadBackup(&backup, kv.NewKey(), key)
	must(t, err)
	if _, err := Restore(s.options.Dir, state); !errors.Is(err, ErrInUse) {
		t.Errorf("restoring under a running node gave %v", err)
	}
	dir := t.TempDir()
	_, err = Restore(dir, state)
	must(t, err)
	restored := open(t, Options{Dir: dir})
	must(t, restored.Update(t.Context(), increment))
	expect(t, restored, 2)
	if restored.ClusterID() == s.ClusterID() || restored.Local().Index() <= state.Index() {
		t.Error("the restored store repeats the old one's cluster id or versions")
	}
}
