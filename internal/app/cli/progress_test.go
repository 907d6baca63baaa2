package cli

import (
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pgstow/pgstow/test/pgtest"
)

type screen struct {
	sync.Mutex
	text strings.Builder
}

func (s *screen) Write(p []byte) (int, error) {
	s.Lock()
	defer s.Unlock()
	return s.text.Write(p)
}

func (s *screen) await(t *testing.T, want string) {
	t.Helper()
	pgtest.Eventually(t, want, func() bool {
		s.Lock()
		defer s.Unlock()
		return strings.Contains(s.text.String(), want)
	})
}

func TestRateAndTimeLeft(t *testing.T) {
	for total, want := range map[int64]string{
		100_000: "20,000 of 100,000 rows, 2,000/s, 40s left", 0: "20,000 rows, 2,000/s", 15_000: "20,000 rows, 2,000/s",
	} {
		if got := describe(20_000, total, 10*time.Second); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestBarsLoseNoLogLine(t *testing.T) {
	var terminal screen
	bars := &Bars{Terminal: &terminal}
	task := bars.Start("copy orders", 1_000_000)
	task.Add(5)
	terminal.await(t, "5 of 1,000,000 rows")
	fmt.Fprintln(bars, "just before the end")
	task.Done()
	fmt.Fprintln(bars, "after the end")
	terminal.await(t, "just before the end")
	terminal.await(t, "after the end")
}

func TestLinesReportATaskInProgress(t *testing.T) {
	var log screen
	task := Lines{slog.New(slog.NewTextHandler(&log, nil)), time.Millisecond}.Start("copy orders", 100)
	defer task.Done()
	task.Add(40)
	log.await(t, `msg="copy orders" rows=40 of=100`)
}
