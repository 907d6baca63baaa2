//go:build crashpoints

package crashpoint

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
)

var (
	target, nth, _ = strings.Cut(os.Getenv("PGSTOW_CRASH_AT"), ":")
	hits           atomic.Int64
)

// Hit kills the process, with no clean-up, if this is the moment that PGSTOW_CRASH_AT names.
func Hit(name string) {
	if name != target {
		return
	}
	if n, _ := strconv.ParseInt(nth, 10, 64); hits.Add(1) < n {
		return
	}
	fmt.Fprintln(os.Stderr, "crash point", name)
	if self, err := os.FindProcess(os.Getpid()); err == nil && self.Kill() == nil {
		select {}
	}
	os.Exit(137)
}
