package launch

import (
	"os/exec"
	"syscall"
)

// endWithParent stops the daemon even if its parent is killed.
func endWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
}
