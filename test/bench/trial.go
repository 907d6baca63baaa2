package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"time"

	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

const trialTimeout = time.Hour

// Trial is one run of one side, on databases of its own. As in a test, a failure ends it on the
// spot, so its methods are for the goroutine that runs the side.
type Trial struct {
	Ctx             context.Context
	Source, Archive *DB
	Dir             string // a folder that goes with the trial
	Sample          Sample

	lab      *lab
	side     Side
	cleanups []func()
	err      error
	config   pgstowFile
}

// try runs a side, then its clean-ups, newest first.
func (l *lab) try(ctx context.Context, side Side) (Sample, error) {
	ctx, cancel := context.WithTimeout(ctx, trialTimeout)
	defer cancel()
	scratch, err := pgserver.NewScratch(ctx)
	if err != nil {
		return nil, err
	}
	l.trials++
	t := &Trial{Ctx: ctx, Dir: scratch.Dir, Sample: Sample{}, lab: l, side: side}
	apart(func() {
		t.Source, t.Archive = t.database(l.source, "template0"), t.database(l.archive, "template0")
		side.Run(t)
	})
	for _, cleanup := range slices.Backward(t.cleanups) {
		apart(cleanup)
	}
	if err := errors.Join(t.err, scratch.Close()); err != nil {
		return nil, err
	}
	return t.Sample, nil
}

// apart runs work in a goroutine that Check may end.
func apart(work func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	<-done
}

// Check ends the trial as failed if err is not nil.
func (t *Trial) Check(err error) {
	if err != nil {
		t.err = errors.Join(t.err, err)
		runtime.Goexit()
	}
}

// Same fails the trial unless a result is as it should be.
func (t *Trial) Same(what, got, want string) {
	if got != want {
		t.Check(fmt.Errorf("wrong result: %s: got %s, want %s", what, got, want))
	}
}

// Cleanup has work done when the trial ends.
func (t *Trial) Cleanup(work func()) { t.cleanups = append(t.cleanups, work) }

// Rows scales the usual number of rows.
func (t *Trial) Rows(usual int) int {
	return max(1, int(float64(usual*max(1, t.side.times))*t.lab.scale))
}

// Seconds scales the usual length of a steady load.
func (t *Trial) Seconds(usual int) int { return max(2, int(float64(usual)*t.lab.scale)) }

// Checkpoint writes out what the set-up dirtied, so that the measured work does not pay for it.
func (t *Trial) Checkpoint() {
	t.Source.Exec("CHECKPOINT")
	t.Archive.Exec("CHECKPOINT")
}

// Time records the Rate, the WAL and the CPU time of work on that many rows.
func (t *Trial) Time(rows int, work func()) {
	t.Checkpoint()
	from := t.Source.Value("SELECT pg_current_wal_insert_lsn()")
	recordCPU := t.watchCPU(rows)
	start := time.Now()
	work()
	// One synchronous commit flushes all before it, so a side that commits lazily ends as durable as the others.
	t.Archive.Exec("CREATE TABLE flushed (); DROP TABLE flushed")
	t.Sample[Rate] = float64(rows) / 1000 / time.Since(start).Seconds()
	recordCPU()
	t.Sample[WAL] = t.Source.Number("SELECT pg_current_wal_insert_lsn() - '"+from+"'") / 1e6
}

// Background starts a program, and returns the function that waits for its successful end.
func (t *Trial) Background(program string, args ...string) (pid int, wait func()) {
	ctx, cancel := context.WithCancel(t.Ctx)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, t.lab.program(program), args...)
	out, sink := t.output()
	cmd.Stdout, cmd.Stderr = sink, sink
	if err := cmd.Start(); err != nil {
		t.Check(fmt.Errorf("start %s: %w", program, err))
	}
	return cmd.Process.Pid, func() {
		if err := cmd.Wait(); err != nil {
			t.Check(fmt.Errorf("%s: %w\n%s", program, err, out))
		}
	}
}

// Command runs a program to its successful end.
func (t *Trial) Command(program string, args ...string) {
	_, wait := t.Background(program, args...)
	wait()
}

// output keeps what a program prints, for the report of a failure.
func (t *Trial) output() (*bytes.Buffer, io.Writer) {
	kept := new(bytes.Buffer)
	if t.lab.verbose {
		return kept, io.MultiWriter(kept, os.Stderr)
	}
	return kept, kept
}
