package pgserver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
)

// sweep waits for its standard input to close, which also happens when the parent is killed.
// It then ends the server in the folder, if one runs, and removes the folder.
const sweep = `
read -r _
pidfile="$1/data/postmaster.pid"
if [ -f "$pidfile" ] && read -r pid < "$pidfile" && kill -QUIT "$pid"; then
	for _ in 1 2 3 4 5 6 7 8 9 10; do [ -f "$pidfile" ] && sleep 1; done
fi
rm -rf "$1"`

// Scratch is a temporary folder that goes when it is closed or when this process ends, however it ends.
// Keep it reachable: the garbage collector would close it.
type Scratch struct {
	Dir      string
	sweeper  *exec.Cmd
	lifeline io.Closer
}

// NewScratch makes a folder that only the caller can enter.
func NewScratch(ctx context.Context) (*Scratch, error) {
	dir, err := os.MkdirTemp(tempFolder(), "pgstow-")
	if err != nil {
		return nil, err
	}
	s := &Scratch{Dir: dir, sweeper: exec.CommandContext(context.WithoutCancel(ctx), "/bin/sh", "-c", sweep, "sweep", dir)}
	if err := s.watch(); err != nil {
		return nil, errors.Join(fmt.Errorf("watch over a temporary folder: %w", err), os.Remove(dir))
	}
	return s, nil
}

func (s *Scratch) watch() (err error) {
	if err := detach(s.sweeper); err != nil {
		return err
	}
	if s.lifeline, err = s.sweeper.StdinPipe(); err != nil {
		return err
	}
	return s.sweeper.Start()
}

// Close removes the folder.
func (s *Scratch) Close() error {
	return errors.Join(s.lifeline.Close(), s.sweeper.Wait())
}

// tempFolder passes over a TMPDIR of root's that the servers' user could not reach.
func tempFolder() string {
	if os.Geteuid() != 0 {
		return os.TempDir()
	}
	for dir := os.TempDir(); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if info, err := os.Stat(dir); err != nil || info.Mode()&0o001 == 0 {
			return "/tmp"
		}
	}
	return os.TempDir()
}
