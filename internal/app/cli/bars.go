package cli

import (
	"io"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"github.com/pgstow/pgstow/internal/core/model"
)

// Bars draws a bar for each task. It is also the writer for the log, whose lines it keeps above the bars.
type Bars struct {
	Terminal io.Writer

	mu sync.Mutex
	// board exists only while there are tasks, so that at other times nothing is buffered or redrawn.
	board *mpb.Progress
	tasks int
}

func (b *Bars) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.board != nil {
		return b.board.Write(line)
	}
	return b.Terminal.Write(line)
}

type barTask struct {
	meter
	bar *mpb.Bar
	end func()
}

// Start begins a task of about total rows; zero means unknown.
func (b *Bars) Start(label string, total int64) model.Task {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.tasks++; b.board == nil {
		b.board = mpb.New(mpb.WithOutput(b.Terminal), mpb.WithAutoRefresh())
	}
	task := &barTask{meter: meter{started: time.Now(), total: total}}
	// A bar made with a total would end on reaching it, and ours is only an estimate.
	task.bar = b.board.AddBar(0, mpb.BarWidth(20), mpb.PrependDecorators(decor.Name(label, decor.WCSyncSpaceR)),
		mpb.AppendDecorators(decor.Any(func(decor.Statistics) string {
			return describe(task.rows.Load(), total, time.Since(task.started))
		})))
	task.bar.SetTotal(total, false)
	task.end = sync.OnceFunc(func() { b.finish(task.bar) })
	return task
}

func (b *Bars) finish(bar *mpb.Bar) {
	b.mu.Lock()
	defer b.mu.Unlock()
	bar.Abort(true)
	if b.tasks--; b.tasks == 0 {
		b.board.Wait()
		b.board = nil
	}
}

func (t *barTask) Add(rows int64) { t.bar.SetCurrent(min(t.rows.Add(rows), t.total)) }

func (t *barTask) Done() { t.end() }
