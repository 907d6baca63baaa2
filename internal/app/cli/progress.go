package cli

import (
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/pgstow/pgstow/internal/core/model"
)

// meter counts the rows of one task.
type meter struct {
	started time.Time
	total   int64
	rows    atomic.Int64
}

// pace gives rows a second, and the time left, which is zero when it cannot be told.
func pace(rows, total int64, elapsed time.Duration) (rate int64, left time.Duration) {
	if rows <= 0 || elapsed <= 0 {
		return 0, 0
	}
	perSecond := float64(rows) / elapsed.Seconds()
	return int64(perSecond), time.Duration(float64(max(0, total-rows))/perSecond+0.5) * time.Second
}

func describe(rows, total int64, elapsed time.Duration) string {
	rate, left := pace(rows, total, elapsed)
	if left == 0 {
		return fmt.Sprintf("%s rows, %s/s", humanize.Comma(rows), humanize.Comma(rate))
	}
	return fmt.Sprintf("%s of %s rows, %s/s, %s left", humanize.Comma(rows), humanize.Comma(total), humanize.Comma(rate), left)
}

// Lines logs each task at intervals. One that ends within the first interval logs nothing.
type Lines struct {
	Log   *slog.Logger
	Every time.Duration
}

type lineTask struct {
	meter
	end func()
}

// Start begins a task of about total rows; zero means unknown.
func (l Lines) Start(label string, total int64) model.Task {
	done := make(chan struct{})
	task := &lineTask{meter{started: time.Now(), total: total}, sync.OnceFunc(func() { close(done) })}
	go func() {
		for tick := time.Tick(l.Every); ; {
			select {
			case <-done:
				return
			case <-tick:
				rows := task.rows.Load()
				rate, left := pace(rows, total, time.Since(task.started))
				l.Log.Info(label, "rows", rows, "of", total, "rows_per_second", rate, "left", left.String())
			}
		}
	}()
	return task
}

func (t *lineTask) Add(rows int64) { t.rows.Add(rows) }

func (t *lineTask) Done() { t.end() }
