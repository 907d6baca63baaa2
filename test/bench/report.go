package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// results holds each side's samples by round. A failed trial's is nil.
type results map[string][]Sample

// series is a side's figure in every round, or nil if any round lacks it.
func (r results) series(side Side, measure Measure) (values []float64) {
	for _, sample := range r[side.Name] {
		value, ok := sample[measure]
		if !ok {
			return nil
		}
		values = append(values, value)
	}
	return values
}

func (r results) table(lines []Line) string {
	var out strings.Builder
	out.WriteString("| Work | pgstow | Beside | Median (range) | Target | |\n|---|---|---|---|---|---|\n")
	for _, line := range lines {
		fmt.Fprintf(&out, "| %s | %s |\n", line.Work, strings.Join(r.cells(line), " | "))
	}
	return out.String()
}

func (r results) cells(line Line) []string {
	values, unit := r.series(line.Of, line.Measure), " "+string(line.Measure)
	ours := summary(values, unit)
	var peers []string
	if len(line.Beside) > 0 {
		var others [][]float64
		for _, side := range line.Beside {
			series := r.series(side, line.Measure)
			others, peers = append(others, series), append(peers, side.Name+": "+summary(series, unit))
		}
		values, unit = ratios(values, others), "x"
	}
	result, target, verdict := summary(values, unit), "", ""
	if line.Target != (Target{}) {
		target = fmt.Sprintf("%s %g%s", line.Target.word, line.Target.bound, unit)
	}
	if values != nil {
		result += fmt.Sprintf(" (%s to %s)", figure(slices.Min(values)), figure(slices.Max(values)))
	}
	if values != nil && target != "" {
		verdict = "**missed**"
		if line.Target.met(quantile(values, 0.5)) {
			verdict = "met"
		}
	}
	return []string{ours, strings.Join(peers, "; "), result, target, verdict}
}

// ratios pairs figures of the same round, so that a slow spell of the machine weighs on both.
func ratios(ours []float64, others [][]float64) (out []float64) {
	for round, value := range ours {
		highest := 0.0
		for _, series := range others {
			if series != nil {
				highest = max(highest, series[round])
			}
		}
		if highest == 0 {
			return nil
		}
		out = append(out, value/highest)
	}
	return out
}

func summary(values []float64, unit string) string {
	if values == nil {
		return "not measured"
	}
	return figure(quantile(values, 0.5)) + unit
}

// quantile interpolates between the two nearest values.
func quantile(values []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	whole, part := math.Modf(q * float64(len(sorted)-1))
	low, high := sorted[int(whole)], sorted[min(int(whole)+1, len(sorted)-1)]
	return low + part*(high-low)
}

// figure prints three significant digits, without an exponent for large values.
func figure(value float64) string {
	if value >= 100 {
		return strconv.FormatFloat(value, 'f', 0, 64)
	}
	return strconv.FormatFloat(value, 'g', 3, 64)
}
