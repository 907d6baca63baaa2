package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/executions"
)

type executionQuery struct {
	page.Query
	Source string `query:"source" maxLength:"100"`
	Table  string `query:"table" maxLength:"800"`
	Kind   string `query:"kind" enum:"archive,purge,restore,verify,tier,reclaim,erase"`
	Status string `query:"status" enum:"queued,running,succeeded,failed,cancelled,held"`
}

// queued is an execution with its place in the order that all archives share.
type queued struct {
	model.Execution
	at time.Time
}

// executionSearch narrows a listing. Its zero fields match everything.
type executionSearch struct {
	source, table, kind, status string
	// recent keeps to what is unfinished, or has only just finished.
	recent bool
	before queued
	limit  int
}

const searchExecutions = `
	SELECT ` + executions.Columns + `, queued_at FROM pgstow.executions
	WHERE (source = ANY($1) OR source || '/' || table_name = ANY($2))
	  AND ($3 = '' OR table_name = $3) AND ($4 = '' OR kind = $4) AND ($5 = '' OR status = $5)
	  AND (NOT $6 OR status IN ('queued', 'running') OR finished_at > now() - interval '1 minute')
	  AND ($7 OR (queued_at, id) < ($8, $9))
	ORDER BY queued_at DESC, id DESC LIMIT $10`

func (s *Server) listExecutions(ctx context.Context, c *call, in *executionQuery) (*reply[list[model.Execution]], error) {
	search := executionSearch{source: in.Source, kind: in.Kind, status: in.Status, limit: in.Limit + 1}
	after, ok := in.After()
	if ok && after != "" {
		var micros int64
		_, err := fmt.Sscanf(after, "%d %d", &micros, &search.before.ID)
		search.before.at, ok = time.UnixMicro(micros), err == nil && micros > 0 && micros < math.MaxInt64/1000 && search.before.ID > 0
	}
	if !ok {
		return nil, errCursor
	}
	if in.Table != "" {
		name := in.Table
		if parsed, err := model.ParseTableName(name); err == nil && in.Source != "" && !strings.HasPrefix(name, in.Source+".") {
			name = access.Table{Source: in.Source, Name: parsed}.String()
		}
		table, err := s.table(ctx, c, name, access.Manage)
		if err != nil {
			return nil, err
		}
		search.source, search.table = table.Source, table.Name.String()
	}
	found, err := s.findExecutions(ctx, c, search)
	first := firstPage(found, in.Query, func(q queued) string { return fmt.Sprint(q.at.UnixMicro(), " ", q.ID) }).Body
	return item(list[model.Execution]{each(first.Items, func(q queued) model.Execution { return q.Execution }), first.NextCursor}), err
}

// findExecutions searches, newest first, what the caller manages. When an archive is down it
// returns what the others have, and the error too.
func (s *Server) findExecutions(ctx context.Context, c *call, search executionSearch) ([]queued, error) {
	sources := slices.DeleteFunc(c.catalog.sourcesFor(c.Rights), func(name string) bool { return search.source != "" && name != search.source })
	ranges, failures := s.idRanges(ctx, c.catalog, sources)
	var all []queued
	for _, ids := range ranges {
		found, err := s.searchRange(ctx, c, ids, search)
		all, failures = append(all, found...), errors.Join(failures, err)
	}
	slices.SortFunc(all, func(a, b queued) int { return cmp.Or(b.at.Compare(a.at), cmp.Compare(b.ID, a.ID)) })
	return all, failures
}

func (s *Server) searchRange(ctx context.Context, c *call, ids idRange, search executionSearch) ([]queued, error) {
	var whole, parts, single []string
	for _, source := range ids.sources {
		if c.Rights.Can(access.Manage, access.Table{Source: source}) {
			whole = append(whole, source)
		} else {
			parts = append(parts, source)
		}
	}
	tables, err := s.tablesOf(ctx, c.catalog, parts)
	if err != nil {
		return nil, err
	}
	for _, t := range tables {
		if c.Rights.Can(access.Manage, t) {
			single = append(single, t.Source+"/"+t.Name.String())
		}
	}
	if len(whole)+len(single) == 0 {
		return nil, nil
	}
	db, err := s.archives.At(ctx, ids.url)
	if err != nil {
		return nil, err
	}
	rows, _ := db.Read.Query(ctx, searchExecutions, whole, single, search.table, search.kind, search.status, search.recent,
		search.before.ID == 0, search.before.at, search.before.ID-ids.base, search.limit)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (q queued, err error) {
		q.Execution, err = executions.Scan(withLast{row, &q.at})
		q.ID += ids.base
		q.Execution = c.viewExecution(q.Execution)
		return q, err
	})
}

// withLast scans one more column than its caller knows of.
type withLast struct {
	pgx.CollectableRow
	last *time.Time
}

func (w withLast) Scan(into ...any) error { return w.CollectableRow.Scan(append(into, w.last)...) }
