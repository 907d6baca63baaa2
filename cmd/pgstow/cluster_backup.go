package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgstow/pgstow/internal/app/daemon"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/atomicfile"
	"github.com/pgstow/pgstow/raftstore"
)

const afterRestore = "This node is now a cluster of one. Start it; then, on each other node, run `pgstow cluster join --discard` and start that too."

func backupCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "backup FILE",
		Short: "Write the store to FILE, and the key to its secrets to FILE.key",
		Args:  cobra.ExactArgs(1),
		RunE: configured(func(ctx context.Context, in invocation) error {
			view, err := in.existingStore(ctx)
			if err != nil {
				return err
			}
			var backup bytes.Buffer
			path := in.Flags().Arg(0)
			if err := raftstore.WriteBackup(&backup, view.State); err != nil {
				return err
			}
			if err := cmp.Or(atomicfile.WriteFile(path, backup.Bytes()), atomicfile.WriteFile(path+".key", []byte(view.State.Key()+"\n"))); err != nil {
				return err
			}
			return say(in.Command, "Wrote %s and %[1]s.key. A restore needs both; keep them apart, since together they reveal the sources' passwords.", path)
		}),
	}
}

func (in invocation) existingStore(ctx context.Context) (daemon.View, error) {
	view, err := in.Peek(ctx)
	if err == nil && view.Cluster == "" {
		err = daemon.Refuse("%s holds no store yet", in.Config.DataDir)
	}
	return view, err
}

func clusterRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE --yes",
		Short: "Make this stopped node a new cluster of one, from a backup",
		Args:  cobra.ExactArgs(1),
	}
	key := cmd.Flags().String("key", "", "the backup's key `file` (default: FILE.key, or else this node's own key)")
	yes := cmd.Flags().Bool("yes", false, "confirm")
	cmd.RunE = configured(func(_ context.Context, in invocation) error {
		path := cmd.Flags().Arg(0)
		state, err := readBackup(path, cmp.Or(*key, path+".key"), in.Config.DataDir)
		if err != nil {
			return daemon.Refuse("%s cannot be restored: %w", path, err)
		}
		if err := confirmed(*yes, "undoes every change to policies, holds and accounts since the backup"); err != nil {
			return err
		}
		if err := in.setAside(raftstore.Restore(in.Config.DataDir, state)); err != nil {
			return err
		}
		return say(cmd, "Restored. %s", afterRestore)
	})
	return cmd
}

func readBackup(path, keyPath, dataDir string) (*kv.State, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	// The node's own key is read as a file, since the store around it may be damaged.
	var keys []kv.Key
	for _, path := range []string{keyPath, filepath.Join(dataDir, "raft", "seal.key")} {
		text, _ := os.ReadFile(path) // If no key fits, ReadBackup says so.
		keys = append(keys, kv.Key(strings.TrimSpace(string(text))))
	}
	return raftstore.ReadBackup(file, keys...)
}

func recoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover --yes",
		Short: "Make this stopped node a new cluster of one, when most nodes are gone for good",
		Long: "Keep what this node holds and forget the other members. Changes that had not reached this node are\n" +
			"lost, so check the holds afterwards. Stop every surviving node first.",
		Args: cobra.NoArgs,
	}
	yes := cmd.Flags().Bool("yes", false, "confirm")
	cmd.RunE = configured(func(ctx context.Context, in invocation) error {
		view, err := in.existingStore(ctx)
		if err = cmp.Or(err, confirmed(*yes, "forgets the other nodes, and any change that only they hold")); err != nil {
			return err
		}
		if err := in.setAside(raftstore.Restore(in.Config.DataDir, view.State)); err != nil {
			return err
		}
		return say(cmd, "Recovered. %s", afterRestore)
	})
	return cmd
}

// setAside reports the outcome of replacing this node's store.
func (in invocation) setAside(kept string, err error) error {
	if errors.Is(err, raftstore.ErrInUse) {
		return daemon.Refuse("%w: stop the daemon first", err)
	}
	if kept != "" {
		in.Log.Info("the previous store is kept", "folder", kept)
	}
	return err
}
