package pg

import (
	"fmt"
	"net"
	"testing"

	"golang.org/x/sys/unix"
)

func TestSocketOptionsReachTheSocket(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	for parameters, want := range map[string]string{
		"keepalives_idle=31 keepalives_interval=7 keepalives_count=3 tcp_user_timeout=9000": "[1 9000 31 7 3]",
		"keepalives=0": "[0 0]",
	} {
		config, err := Plain("host=127.0.0.1 " + parameters)
		if err != nil {
			t.Fatal(err)
		}
		conn, err := config.ConnConfig.DialFunc(t.Context(), "tcp", listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		raw, _ := conn.(*net.TCPConn).SyscallConn()
		var got []int
		err = raw.Control(func(fd uintptr) {
			read := func(level, option int) {
				value, _ := unix.GetsockoptInt(int(fd), level, option)
				got = append(got, value)
			}
			read(unix.SOL_SOCKET, unix.SO_KEEPALIVE)
			if read(unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT); got[0] == 1 {
				read(unix.IPPROTO_TCP, unix.TCP_KEEPIDLE)
				read(unix.IPPROTO_TCP, unix.TCP_KEEPINTVL)
				read(unix.IPPROTO_TCP, unix.TCP_KEEPCNT)
			}
		})
		if conn.Close(); err != nil || fmt.Sprint(got) != want {
			t.Errorf("%s gives %v, %v; want %s", parameters, got, err, want)
		}
	}
}
