//go:build !linux

package pg

import "syscall"

// userTimeout is nil, since only Linux has TCP_USER_TIMEOUT.
func userTimeout(int) func(network, address string, socket syscall.RawConn) error { return nil }
