package pgtest

import (
	"testing"

	"go.uber.org/goleak"
)

// CheckLeaks runs a package's tests from TestMain, and fails if they leave goroutines behind.
// Those that wait for the shared servers, which end with the process, do not count.
func CheckLeaks(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/exec.(*Cmd).Wait"), goleak.IgnoreAnyFunction("os/exec.(*Cmd).watchCtx"))
}
