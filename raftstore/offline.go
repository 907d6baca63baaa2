package raftstore

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/atomicfile"
)

// Copy is what one node holds.
type Copy struct {
	// State carries the sealing key.
	State *kv.State
	// Node and Cluster are the ids. Cluster is empty if the node has never had one.
	Node, Cluster string
}

// Load reads a stopped node's store and changes nothing. It counts every entry in the log, so a member
// of a larger cluster may be behind the others, or show a change that they never agreed to.
func Load(dir string) (Copy, error) {
	path := filepath.Join(dir, folder)
	if _, err := os.Stat(filepath.Join(path, identityFile)); errors.Is(err, fs.ErrNotExist) {
		return Copy{State: kv.Empty().WithKey(kv.NewKey())}, nil
	}
	d, err := openFolder(path, true)
	if err != nil {
		return Copy{}, err
	}
	state, err := d.replay()
	self := d.identity()
	return Copy{state.WithKey(cmp.Or(self.key, kv.NewKey())), self.Node, self.Cluster}, errors.Join(err, d.logs.Close())
}

const backupKeys = kv.Table[string]("backup_key_check")

// WriteBackup writes a state with its secrets still sealed. Its key must be kept too.
func WriteBackup(w io.Writer, state *kv.State) error {
	tx := state.Begin()
	backupKeys.Put(tx, "", keyCheck(state.Key()))
	command, err := tx.Command(newID())
	marked, _ := state.Apply(state.Index(), command)
	return cmp.Or(err, marked.Encode(w))
}

// ReadBackup reads and checks a backup, and picks its key from those offered.
func ReadBackup(r io.Reader, keys ...kv.Key) (*kv.State, error) {
	state, err := kv.Decode(r)
	if err != nil {
		return nil, err
	}
	check, err := backupKeys.Lookup(state, "")
	for _, key := range keys {
		if keyCheck(key) == check {
			return state.WithKey(key), err
		}
	}
	return nil, errors.New("its key is missing: name the .key file that was written with it, or a node's raft/seal.key")
}

// Restore makes a stopped node a new cluster of one that holds state. It returns the folder to which
// the node's previous store was moved.
func Restore(dir string, state *kv.State) (kept string, err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", fmt.Errorf("data_dir: %w", err)
	}
	staging, err := os.MkdirTemp(dir, folder+".new-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(staging)
	if err := seed(staging, state); err != nil {
		return "", fmt.Errorf("write the restored store: %w", err)
	}
	if kept, err = Discard(dir); err != nil {
		return "", err
	}
	return kept, atomicfile.Rename(staging, filepath.Join(dir, folder))
}

func seed(path string, state *kv.State) (err error) {
	d, err := openFolder(path, false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.logs.Close()) }()
	if err := d.setCluster(newID(), state.Key()); err != nil {
		return err
	}
	alone := raft.Configuration{Servers: []raft.Server{{ID: raft.ServerID(d.identity().Node), Address: localAddress}}}
	_, transport := raft.NewInmemTransport(localAddress)
	// The log goes on from the state's index, so that versions and epochs never repeat.
	sink, err := d.snapshots.Create(raft.SnapshotVersionMax, state.Index()+1, 1, alone, 1, transport)
	if err != nil {
		return err
	}
	return snapshot{state}.Persist(sink)
}

// Discard moves a stopped node's store aside, and returns where to; that is empty if it had none.
func Discard(dir string) (kept string, err error) {
	path := filepath.Join(dir, folder)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	// Any failure but the lock is damage, which is a reason to go on.
	if d, err := openFolder(path, false); errors.Is(err, ErrInUse) {
		return "", err
	} else if err == nil {
		_ = d.logs.Close()
	}
	kept = path + time.Now().UTC().Format(".before-20060102-150405.000")
	return kept, atomicfile.Rename(path, kept)
}

// RequestJoin makes the node in dir ask to join, through these addresses and its peers: at once if
// it is running, else when it starts.
func RequestJoin(dir string, addresses []string) error {
	if err := os.MkdirAll(filepath.Join(dir, folder), 0o700); err != nil {
		return fmt.Errorf("data_dir: %w", err)
	}
	return atomicfile.WriteFile(filepath.Join(dir, folder, joinFile), []byte(strings.Join(addresses, "\n")))
}
