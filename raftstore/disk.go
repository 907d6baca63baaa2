package raftstore

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/atomicfile"
)

// ErrInUse means that another process has the data directory open.
var ErrInUse = errors.New("another pgstow process is using this data_dir")

// All of a node's state is in one folder of the data directory, so that one rename replaces it.
const (
	folder       = "raft"
	identityFile = "node.json"
	keyFile      = "seal.key"
	logFile      = "log.db"
	joinFile     = "join"
)

type identity struct {
	Format  int    `json:"format"`
	Node    string `json:"node"`
	Cluster string `json:"cluster,omitempty"`
	// KeyCheck tells whether seal.key is this cluster's.
	KeyCheck string `json:"key_check,omitempty"`
	key      kv.Key
}

type disk struct {
	path      string
	logs      *raftboltdb.BoltStore
	snapshots *raft.FileSnapshotStore
	self      atomic.Pointer[identity]
}

func newID() string { return strings.ToLower(rand.Text()) }

func keyCheck(key kv.Key) string { return key.Digest("key check") }

func openDisk(dir string) (*disk, error) {
	path := filepath.Join(dir, folder)
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("data_dir: %w", err)
	}
	return openFolder(path, false)
}

// openFolder waits a moment for the lock, which a command that only reads holds briefly.
func openFolder(path string, readOnly bool) (*disk, error) {
	if err := checkLogFile(path); err != nil {
		return nil, err
	}
	logs, err := raftboltdb.New(raftboltdb.Options{
		Path: filepath.Join(path, logFile), BoltOptions: &bbolt.Options{Timeout: time.Second, ReadOnly: readOnly},
	})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("%w (%s)", ErrInUse, filepath.Dir(path))
	} else if err != nil {
		return nil, fmt.Errorf("open the store in %s: %w", path, err)
	}
	d := &disk{path: path, logs: logs}
	if err := d.load(); err != nil {
		return nil, errors.Join(err, logs.Close())
	}
	return d, nil
}

func (d *disk) load() (err error) {
	if d.snapshots, err = raft.NewFileSnapshotStore(d.path, 2, io.Discard); err != nil {
		return fmt.Errorf("open the store's snapshots: %w", err)
	}
	if err := d.checkEntries(); err != nil {
		return err
	}
	return d.loadIdentity()
}

func (d *disk) identity() identity { return *d.self.Load() }

func (d *disk) loadIdentity() error {
	var self identity
	data, err := os.ReadFile(filepath.Join(d.path, identityFile))
	if last, _ := d.logs.LastIndex(); errors.Is(err, fs.ErrNotExist) && last == 0 {
		return d.saveIdentity(identity{Format: kv.Format, Node: newID()})
	}
	if errors.Is(err, fs.ErrPermission) {
		return err
	}
	if err = cmp.Or(err, json.Unmarshal(data, &self)); err != nil {
		return damaged(filepath.Join(d.path, identityFile), err)
	}
	if err := kv.CheckFormat(self.Format); err != nil {
		return fmt.Errorf("%s: %w", filepath.Join(d.path, identityFile), err)
	}
	if self.Cluster != "" {
		key, err := os.ReadFile(filepath.Join(d.path, keyFile))
		if errors.Is(err, fs.ErrPermission) {
			return err
		}
		if self.key = kv.Key(strings.TrimSpace(string(key))); keyCheck(self.key) != self.KeyCheck {
			return fmt.Errorf("%s is missing or is not this store's: copy it from another node, or from the .key file of a backup",
				filepath.Join(d.path, keyFile))
		}
	}
	d.self.Store(&self)
	return nil
}

func (d *disk) saveIdentity(self identity) error {
	data, err := json.Marshal(self)
	if err != nil {
		return err
	}
	if err := atomicfile.WriteFile(filepath.Join(d.path, identityFile), data); err != nil {
		return err
	}
	d.self.Store(&self)
	return nil
}

// setCluster ties the node to a cluster and its key. Both are on disk before any of that cluster's log is.
func (d *disk) setCluster(cluster string, key kv.Key) error {
	self := d.identity()
	if self.Cluster != "" { // Until the new key is whole, the old check must not refuse it.
		if err := d.saveIdentity(identity{Format: kv.Format, Node: self.Node}); err != nil {
			return err
		}
	}
	if err := atomicfile.WriteFile(filepath.Join(d.path, keyFile), []byte(key+"\n")); err != nil {
		return err
	}
	return d.saveIdentity(identity{kv.Format, self.Node, cluster, keyCheck(key), key})
}

func (d *disk) snapshotIndex() uint64 {
	if all, _ := d.snapshots.List(); len(all) > 0 {
		return all[0].Index
	}
	return 0
}

// replay rebuilds the state from the latest snapshot and every entry after it.
func (d *disk) replay() (*kv.State, error) {
	machine := newFSM()
	if err := d.restoreSnapshot(machine); err != nil {
		return kv.Empty(), err
	}
	last, err := d.logs.LastIndex()
	if err != nil {
		return kv.Empty(), err
	}
	for index := d.snapshotIndex() + 1; index <= last; index++ {
		var entry raft.Log
		if err := d.logs.GetLog(index, &entry); err != nil {
			return kv.Empty(), err
		}
		if entry.Type == raft.LogCommand {
			machine.Apply(&entry)
		}
	}
	now := machine.view.Load()
	return now.state.WithKey(d.identity().key), now.err
}

func (d *disk) restoreSnapshot(machine *fsm) error {
	all, err := d.snapshots.List()
	if err != nil || len(all) == 0 {
		return err
	}
	_, source, err := d.snapshots.Open(all[0].ID)
	if errors.Is(err, fs.ErrPermission) {
		return err
	}
	if err != nil {
		return damaged(filepath.Join(d.path, "snapshots", all[0].ID), err)
	}
	return errors.Join(machine.Restore(source), source.Close())
}
