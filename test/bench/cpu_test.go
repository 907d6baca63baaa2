package main

import "testing"

func TestCPUTimeCountsWhatRunsOrRanBelowAProcessAndNothingBesideIt(t *testing.T) {
	machine := processes{
		1:  {PID: 1, UTime: 100_000},
		10: {PID: 10, PPID: 1, UTime: 100, STime: 200, CUTime: 400, CSTime: 800},
		11: {PID: 11, PPID: 10, UTime: 1600},
		12: {PID: 12, PPID: 11, STime: 3200},
		20: {PID: 20, PPID: 1, UTime: 6400},
	}
	for pid, want := range map[int]float64{10: 63, 11: 48, 20: 64, 99: 0} {
		if got := machine.seconds(pid); got != want {
			t.Errorf("process %d: got %g s, want %g s", pid, got, want)
		}
	}
}
