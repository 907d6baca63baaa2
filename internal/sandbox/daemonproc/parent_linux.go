package daemonproc

import (
	"os/exec"
	"syscall"
)

// endWithParent stops the daemon even if its parent is killed. A terminal's Ctrl-C reaches only the parent.
func endWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM, Setpgid: true}
}
