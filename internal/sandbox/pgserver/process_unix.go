//go:build unix

package pgserver

import (
	"errors"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"syscall"
)

// nobody runs the servers when the caller is root, since PostgreSQL refuses to run as root.
func nobody() (*syscall.Credential, error) {
	account, err := user.Lookup("nobody")
	if err != nil {
		return nil, err
	}
	uid, uidErr := strconv.ParseInt(account.Uid, 10, 64)
	gid, gidErr := strconv.ParseInt(account.Gid, 10, 64)
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, errors.Join(uidErr, gidErr)
}

// detach keeps a terminal's Ctrl-C from cmd, so that the caller chooses the order of stopping.
func detach(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	return nil
}

// asServerUser detaches cmd, and runs it as the servers' user.
func asServerUser(cmd *exec.Cmd) error {
	err := detach(cmd)
	if err != nil || os.Geteuid() != 0 {
		return err
	}
	cmd.SysProcAttr.Credential, err = nobody()
	return err
}

func giveToServerUser(path string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	owner, err := nobody()
	if err != nil {
		return err
	}
	return os.Chown(path, int(owner.Uid), int(owner.Gid))
}
