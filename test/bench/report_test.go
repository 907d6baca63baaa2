package main

import (
	"strings"
	"testing"
)

func TestLinesCompareWithTheBestPeerOfEachRound(t *testing.T) {
	ours, a, b, broken := Side{Name: "ours"}, Side{Name: "a"}, Side{Name: "b"}, Side{Name: "broken"}
	r := results{
		"ours":   {{Rate: 200, Memory: 90}, {Rate: 300, Memory: 160}, {Rate: 100, Memory: 170}},
		"a":      {{Rate: 100}, {Rate: 100}, {Rate: 100}},
		"b":      {{Rate: 50}, {Rate: 200}, {Rate: 50}},
		"broken": {{Rate: 1}, nil, {Rate: 1}},
	}
	for want, line := range map[string]Line{
		"200 k rows/s|a: 100 k rows/s; b: 50 k rows/s|1.5x (1 to 2)|at least 1.4x|met": {Measure: Rate, Of: ours, Beside: []Side{a, b}, Target: AtLeast(1.4)},
		"160 MB||160 MB (90 to 170)|at most 150 MB|**missed**":                         {Measure: Memory, Of: ours, Target: AtMost(150)},
		"200 k rows/s|broken: not measured|not measured|at least 2x|":                  {Measure: Rate, Of: ours, Beside: []Side{broken}, Target: AtLeast(2)},
	} {
		if got := strings.Join(r.cells(line), "|"); got != want {
			t.Errorf("\n got %s\nwant %s", got, want)
		}
	}
}
