package worker

import (
	"context"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/engine/link"
)

const (
	linkInterval = 5 * time.Second
	alertLink    = "link"
)

// watchLink keeps the source's link, if it has one, in step with migrations and grants until ctx ends.
func (w *Worker) watchLink(ctx context.Context) {
	var troubled map[string]string
	for retry.Sleep(ctx, linkInterval) == nil {
		if s := w.current.Load(); s != nil {
			troubled = s.followLink(ctx, troubled)
		}
	}
}

// followLink updates the link, and reports each problem that is not among those known. It returns the present ones, by table.
// None of them stops mirroring or removal.
func (s *session) followLink(ctx context.Context, known map[string]string) map[string]string {
	tables, err := link.Link{Name: s.name(), Source: s.source.Pool, Archive: s.pool}.Follow(ctx)
	if ctx.Err() != nil || s.current.Load() != s {
		return known
	}
	problems := map[string]string{}
	if err != nil {
		problems[""] = err.Error()
	}
	for _, t := range tables {
		if t.Problem != "" {
			problems[t.Table] = "the link does not follow " + t.Table + ": " + t.Problem
		}
	}
	for table, problem := range problems {
		if known[table] != problem {
			s.options.Log.Warn(problem)
			s.raise(alertLink, model.Warning, table, problem)
		}
	}
	for table := range known {
		if problems[table] == "" {
			s.resolve(alertLink, table)
		}
	}
	return problems
}
