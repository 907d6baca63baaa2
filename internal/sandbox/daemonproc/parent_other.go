//go:build !linux

package daemonproc

import "os/exec"

// endWithParent does nothing here: only Linux tells a process that its parent has ended.
func endWithParent(*exec.Cmd) {}
