package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Case is a group of lines that -cases can choose. Each file registers its own.
type Case struct {
	Name  string
	Large bool // left out of the usual run
	Lines []Line
}

// Line is one row of the printed table.
type Line struct {
	Work    string
	Measure Measure
	Of      Side
	// Beside makes the line a ratio, in each round, to the highest of these. Without it the line is a plain figure.
	Beside []Side
	Target Target
}

// Side is one way of doing some work. Lines that name the same side share its one trial a round.
type Side struct {
	Name  string
	Run   func(*Trial)
	Needs []string // programs without which the side is left out

	times     int
	roundTrip time.Duration
	baseline  bool
}

// Times is the side with n times the rows.
func (s Side) Times(n int) Side {
	s.Name, s.times = fmt.Sprintf("%s, %dx the rows", s.Name, n), n
	return s
}

// Baseline is the side with the binary that -baseline names.
func (s Side) Baseline() Side {
	s.Name, s.baseline = s.Name+", by the baseline", true
	return s
}

// Distant is the side with pgstow that round trip away from its archive.
func (s Side) Distant(roundTrip time.Duration) Side {
	s.Name, s.roundTrip = fmt.Sprintf("%s, archive %s away", s.Name, roundTrip), roundTrip
	return s
}

// Measure is something that a trial records, named by its unit.
type Measure string

// The measures that several cases share.
const (
	Rate    Measure = "k rows/s"
	Memory  Measure = "MB"
	WAL     Measure = "MB of source WAL"
	Latency Measure = "ms"
)

// Sample is what one trial recorded.
type Sample map[Measure]float64

func (s Sample) String() string {
	var parts []string
	for measure, value := range s {
		parts = append(parts, figure(value)+" "+string(measure))
	}
	slices.Sort(parts)
	return strings.Join(parts, ", ")
}

// Target is the bound that a line's median should keep. The zero value sets none.
type Target struct {
	word  string
	bound float64
}

// AtLeast is met by a median of bound or more.
func AtLeast(bound float64) Target { return Target{"at least", bound} }

// AtMost is met by a median of bound or less.
func AtMost(bound float64) Target { return Target{"at most", bound} }

func (t Target) met(value float64) bool {
	if t == AtLeast(t.bound) {
		return value >= t.bound
	}
	return value <= t.bound
}

var cases []Case

func register(c Case) { cases = append(cases, c) }

func caseNames() (names []string) {
	for _, c := range cases {
		names = append(names, c.Name)
	}
	return names
}

func choose(list string) (lines []Line, err error) {
	for word := range strings.SplitSeq(list, ",") {
		before := len(lines)
		for _, c := range cases {
			if word == c.Name || word == "all" || word == "large" && c.Large || word == "usual" && !c.Large {
				lines = append(lines, c.Lines...)
			}
		}
		if len(lines) == before {
			return nil, fmt.Errorf("no case is named %q: choose usual, large, all, or some of %s", word, strings.Join(caseNames(), ","))
		}
	}
	return lines, nil
}
