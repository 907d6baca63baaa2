package pg

import (
	"cmp"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// userTimeout makes a dialer drop a connection whose data has gone unacknowledged for so many milliseconds.
func userTimeout(millis int) func(network, address string, socket syscall.RawConn) error {
	return func(network, _ string, socket syscall.RawConn) error {
		if !strings.HasPrefix(network, "tcp") {
			return nil
		}
		var setErr error
		err := socket.Control(func(fd uintptr) {
			setErr = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, millis)
		})
		return cmp.Or(err, setErr)
	}
}
