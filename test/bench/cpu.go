package main

import (
	"maps"
	"os"

	"github.com/prometheus/procfs"
)

// CPU time for a million rows. ProgramCPU is spent outside the servers, by pgstow or its peer.
const (
	SourceCPU  Measure = "CPU s on the source"
	ArchiveCPU Measure = "CPU s on the archive"
	ProgramCPU Measure = "CPU s in the program"
)

func init() {
	var lines []Line
	for _, side := range []Side{ourCopy, ourInserts, ourPgbench, ourRemoval} {
		for _, measure := range []Measure{SourceCPU, ArchiveCPU, ProgramCPU} {
			lines = append(lines, Line{Work: "For 1M rows: " + side.Name, Measure: measure, Of: side})
		}
	}
	register(Case{Name: "cpu", Lines: lines})
}

// watchCPU starts to count CPU time, and record adds it to the sample. Only Linux reports it.
func (t *Trial) watchCPU(rows int) (record func()) {
	before := t.lab.usedCPU()
	return func() {
		after := t.lab.usedCPU()
		for measure := range before {
			t.Sample[measure] = (after[measure] - before[measure]) * 1e6 / float64(rows)
		}
	}
}

// usedCPU is the seconds used so far. It is empty where there is no /proc.
func (l *lab) usedCPU() Sample {
	tree := steadyTree(os.Getpid())
	if len(tree) == 0 {
		return nil
	}
	source, archive := tree.seconds(l.source.Pid()), tree.seconds(l.archive.Pid())
	others := tree.seconds(os.Getpid()) - tree[os.Getpid()].CPUTime()
	return Sample{SourceCPU: source, ArchiveCPU: archive, ProgramCPU: others - source - archive}
}

// processes is what /proc says of each process, by its id.
type processes map[int]procfs.ProcStat

// steadyTree reads a process and all below it. One that ends during a reading may be counted twice or
// not at all, so this repeats until two readings in a row find the same processes.
func steadyTree(root int) processes {
	last := readTree(root)
	for {
		next := readTree(root)
		if maps.EqualFunc(last, next, func(_, _ procfs.ProcStat) bool { return true }) {
			return next
		}
		last = next
	}
}

func readTree(root int) processes {
	listed, _ := procfs.AllProcs() // Only Linux has them.
	all := processes{}
	for _, process := range listed {
		if stat, err := process.Stat(); err == nil { // It may have ended since it was listed.
			all[stat.PID] = stat
		}
	}
	return all.from(root)
}

// from keeps a process and all below it.
func (p processes) from(root int) processes {
	kept := processes{}
	for pid, stat := range p {
		if pid == root {
			kept[pid] = stat
		} else if stat.PPID == root {
			maps.Copy(kept, p.from(pid))
		}
	}
	return kept
}

// seconds is the CPU time of a process and all below it, including those that have ended.
func (p processes) seconds(root int) (total float64) {
	const ticksPerSecond = 100
	for _, stat := range p.from(root) {
		total += stat.CPUTime() + float64(stat.CUTime+stat.CSTime)/ticksPerSecond
	}
	return total
}
