package raftstore

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// bbolt and Raft trust their files: on damage they panic, or read outside the mapped file, often in a goroutine
// of their own. So the log is read whole, with panics caught, before either may use it.

// damaged names a file or folder of the store, and the ways back.
func damaged(path string, cause error) error {
	return fmt.Errorf("%s is damaged (%.200w). To recover a member of a cluster, run `pgstow cluster join --discard`, and it copies the store from the others. "+
		"On a single node, run `pgstow cluster restore BACKUP --yes`. With no backup, move the folder %s away and start again: the file's sources and "+
		"policies come back, but accounts, holds and changes made through the API do not. Archived rows are not affected", path, cause, folder)
}

// catchPanics returns a panic of work, or a fault on mapped memory, as an error.
func catchPanics(work func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
	}()
	return work()
}

// checkLogFile finds damage to the structure of log.db. It takes only a shared lock, since a panic inside bbolt leaks the lock.
func checkLogFile(path string) error {
	file := filepath.Join(path, logFile)
	info, err := os.Stat(file)
	if errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		// bbolt would start an empty log, and the node would forget every policy and hold.
		_, noKey := os.Stat(filepath.Join(path, keyFile))
		if _, noIdentity := os.Stat(filepath.Join(path, identityFile)); noKey == nil && noIdentity == nil {
			return damaged(file, errors.New("it is missing or empty"))
		}
		return nil
	}
	if err != nil {
		return fmt.Errorf("open the store: %w", err)
	}
	err = catchPanics(func() error {
		if err := viewLog(file, false, readEveryKey); err != nil {
			return err
		}
		return viewLog(file, true, checkPages)
	})
	_, system := errors.AsType[syscall.Errno](err)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("%w (%s)", ErrInUse, filepath.Dir(path))
	case system && !errors.Is(err, syscall.EIO):
		return fmt.Errorf("open the store in %s: %w", path, err)
	}
	return damaged(file, err)
}

func viewLog(file string, withFreelist bool, look func(*bbolt.Tx) error) error {
	db, err := bbolt.Open(file, 0o600, &bbolt.Options{Timeout: time.Second, ReadOnly: true, PreLoadFreelist: withFreelist})
	if err != nil {
		return err
	}
	defer db.Close()
	return db.View(look)
}

func readEveryKey(tx *bbolt.Tx) error {
	info, err := os.Stat(tx.DB().Path())
	if err != nil {
		return err
	}
	if info.Size() < tx.Size() {
		return fmt.Errorf("it has %d of its %d bytes", info.Size(), tx.Size())
	}
	return tx.ForEach(func(_ []byte, bucket *bbolt.Bucket) error {
		return bucket.ForEach(func(key, value []byte) error {
			if int64(len(key)+len(value)) > tx.Size() {
				return errors.New("a record is longer than the file")
			}
			crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value) // To touch every byte.
			return nil
		})
	})
}

// checkPages bounds each page first, because bbolt's own check runs where a panic cannot be caught.
func checkPages(tx *bbolt.Tx) error {
	pages := int(tx.Size()) / tx.DB().Info().PageSize
	for id := 2; id < pages; id++ {
		page, err := tx.Page(id)
		switch {
		case err != nil:
			return err
		case page.Type == "free":
			continue
		case !slices.Contains([]string{"leaf", "branch", "freelist"}, page.Type) || page.OverflowCount < 0 || id+page.OverflowCount >= pages:
			return fmt.Errorf("page %d is not valid", id)
		}
		id += page.OverflowCount
	}
	var first error
	for err := range tx.Check() {
		first = cmp.Or(first, err)
	}
	return first
}

// checkEntries reads the entries that follow the snapshot, which Raft will apply.
func (d *disk) checkEntries() error {
	snapshot := d.snapshotIndex()
	err := catchPanics(func() error {
		if _, err := d.logs.GetUint64([]byte("CurrentTerm")); err != nil && !errors.Is(err, raftboltdb.ErrKeyNotFound) {
			return err
		}
		last, err := d.logs.LastIndex()
		if err != nil {
			return err
		}
		for index := snapshot + 1; index <= last; index++ {
			if err := d.checkEntry(index); err != nil {
				return fmt.Errorf("entry %d: %w", index, err)
			}
		}
		return nil
	})
	switch {
	case errors.Is(err, raft.ErrLogNotFound):
		return damaged(d.path, fmt.Errorf("%w, in %s or in a snapshot", err, logFile))
	case err != nil:
		return damaged(filepath.Join(d.path, logFile), err)
	}
	return nil
}

func (d *disk) checkEntry(index uint64) error {
	var entry raft.Log
	if err := d.logs.GetLog(index, &entry); err != nil {
		return err
	}
	if entry.Type == raft.LogConfiguration {
		raft.DecodeConfiguration(entry.Data) // It panics on damage.
	}
	if entry.Index != index || entry.Type > raft.LogConfiguration || entry.Type == raft.LogCommand && !json.Valid(entry.Data) {
		return errors.New("it is not what was written")
	}
	return nil
}
