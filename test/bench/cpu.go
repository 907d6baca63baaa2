package main

import (
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"

	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

// CPU time for a million rows. ProgramCPU is that of what a side runs besides the servers.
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

// watchCPU starts to count CPU time, which Linux alone tells. record adds it to the sample.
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
	started := descendants(os.Getpid())
	if len(started) == 0 {
		return nil
	}
	source, archive := started.seconds(serverPid(l.source)), started.seconds(serverPid(l.archive))
	others := started.seconds(os.Getpid()) - started[os.Getpid()].CPUTime()
	return Sample{SourceCPU: source, ArchiveCPU: archive, ProgramCPU: others - source - archive}
}

// serverPid is the first line of a server's pid file, or 0 if the server has stopped.
func serverPid(server *pgserver.Server) int {
	text, _ := os.ReadFile(filepath.Join(server.DataDir(), "postmaster.pid"))
	first, _, _ := strings.Cut(string(text), "\n")
	pid, _ := strconv.Atoi(first)
	return pid
}

// processes is what /proc says of each process, by its id.
type processes map[int]procfs.ProcStat

// descendants reads a process and all below it. One that ends during a reading may be counted twice or
// not at all, so this reads until it finds the same processes twice running.
func descendants(root int) processes {
	last := readDescendants(root)
	for {
		next := readDescendants(root)
		if maps.EqualFunc(last, next, func(_, _ procfs.ProcStat) bool { return true }) {
			return next
		}
		last = next
	}
}

func readDescendants(root int) processes {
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
