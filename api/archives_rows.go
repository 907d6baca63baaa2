package api

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/query"
)

// rowStream serves one read.
type rowStream struct {
	server *Server
	call   *call
	table  access.Table
	query  query.Query
	media  string
	// postgREST is set for /rest/v1, and endless when the reply runs on from page to page.
	postgREST, endless bool
	page               query.Page
	served             int
	// total is negative unless the rows were counted.
	total   int64
	alerted []model.TableName
}

func (s *Server) readArchive(ctx context.Context, c *call, in *rowsRequest) (*huma.StreamResponse, error) {
	table, err := s.table(ctx, c, in.Table, access.Read)
	if err != nil {
		return nil, err
	}
	return (&rowStream{server: s, call: c, table: table}).open(ctx)
}

// open does all that can fail before the first byte is sent.
func (r *rowStream) open(ctx context.Context) (*huma.StreamResponse, error) {
	request := r.call.request
	r.call.note("query", fmt.Sprintf("%.2000s", strings.ToValidUTF8(request.URL.RawQuery, "?")))
	counted, err := wantsCount(request.Header)
	if err != nil {
		return nil, err
	}
	if r.media, err = negotiate(request.Header.Get("Accept")); err != nil {
		return nil, err
	}
	if err := r.parse(ctx); err != nil {
		return nil, err
	}
	if err := r.fetch(ctx); err != nil {
		return nil, err
	}
	if r.total = -1; counted {
		if err := r.count(ctx); err != nil {
			return nil, err
		}
	}
	if err := r.checkPage(); err != nil {
		return nil, err
	}
	r.recordPage()
	return &huma.StreamResponse{Body: func(huma.Context) { r.send(ctx) }}, nil
}

func (r *rowStream) cursor() string { return r.call.request.URL.Query().Get("cursor") }

func (r *rowStream) parse(ctx context.Context) error {
	mirror, err := r.server.mirror(ctx, r.table)
	if err != nil {
		return err
	}
	options := query.Options{Open: r.call.openEmbedded, PostgREST: r.postgREST}
	if options.Tables, err = r.server.mirrors(ctx, r.table.Source); err != nil {
		return err
	}
	if r.query, err = options.Parse(mirror, r.call.Rights.Rows(r.table), r.call.request.URL.RawQuery); err != nil {
		return r.explain(err)
	}
	if err := applyRange(&r.query, r.call.request.Header.Get("Range"), r.cursor() != ""); err != nil {
		return err
	}
	lines := r.media == mediaCSV || r.media == mediaNDJSON
	r.endless = lines && r.query.Limit == 0 && r.call.request.Method != http.MethodHead
	if r.query.Limit == 0 && (lines || r.postgREST && r.media == mediaJSON) {
		r.query.Limit = query.MaxLimit
	}
	return nil
}

// openEmbedded applies to an embedded table the checks that reading it by its own name would meet.
func (c *call) openEmbedded(mirror archive.Table) (access.Rows, error) {
	table := access.Table{Source: mirror.Source, Name: mirror.Name}
	if !c.Rights.Can(access.See, table) {
		return access.Rows{}, query.ErrHidden
	}
	if !c.Rights.Can(access.Read, table) || c.rulesLeftBehind(mirror) {
		return access.Rows{}, denied("select: your roles do not let you read " + table.String())
	}
	return c.Rights.Rows(table), nil
}

// fetch reads the next page.
func (r *rowStream) fetch(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	db, err := r.server.archives.Of(ctx, r.table.Source)
	if err != nil {
		return err
	}
	q := r.query
	if r.page.Next != "" {
		q.Offset = 0
	}
	if q, err = q.After(cmp.Or(r.page.Next, r.cursor())); err != nil {
		return r.explain(err)
	}
	r.page, err = q.Page(ctx, db.Read, r.call.catalog.objectStore)
	return r.explain(err)
}

func (r *rowStream) count(ctx context.Context) error {
	if rows := len(r.page.Rows); r.page.Next == "" && r.cursor() == "" && !r.query.None && (rows > 0 || r.query.Offset == 0) {
		r.total = int64(r.query.Offset + rows) // The page reaches the end.
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	db, err := r.server.archives.Of(ctx, r.table.Source)
	if err != nil {
		return err
	}
	r.total, err = r.query.Count(ctx, db.Read, r.call.catalog.objectStore)
	return r.explain(err)
}

// checkPage refuses a first page that is not what the request's headers ask for.
func (r *rowStream) checkPage() error {
	switch rows := len(r.page.Rows); {
	case r.total >= 0 && int64(r.query.Offset) > r.total:
		r.call.writer.Header().Set("Content-Range", contentRange(-1, 0, r.total))
		return refusal(http.StatusRequestedRangeNotSatisfiable, fmt.Sprintf("an offset of %d was asked for, but there are only %d rows", r.query.Offset, r.total))
	case r.media == mediaObject && (rows != 1 || r.page.Cut):
		found := fmt.Sprintf("The result contains %d rows", rows) // PostgREST's clients look for these words.
		if r.page.Next != "" {
			found += " or more"
		}
		describeFault(r.call, "PGRST116", found)
		return refusal(http.StatusNotAcceptable, "one object was asked for, and there is not exactly one row. "+found)
	case r.postgREST && r.page.Cut && !r.endless: // Its clients take a short page for the last.
		return invalid("limit", fmt.Sprintf("the reply would pass 16 MiB: ask for up to %d rows, or for fewer columns", rows))
	}
	return nil
}

// recordPage tells the audit log and the alert rules of the rows that are about to be sent.
func (r *rowStream) recordPage() {
	if r.call.request.Method == http.MethodHead {
		return
	}
	r.served += len(r.page.Rows)
	r.call.note("rows", strconv.Itoa(r.served))
	for _, name := range r.page.Alerts {
		if !slices.Contains(r.alerted, name) {
			r.alerted = append(r.alerted, name)
			r.server.rowAlert(r.call, access.Table{Source: r.table.Source, Name: name})
		}
	}
}

// explain words the failure of a read, and logs the cause of one that is not the caller's.
func (r *rowStream) explain(err error) error {
	if fault := fieldError(err); fault != nil {
		describeFault(r.call, fault.Code, "")
	}
	if p := expected(readProblem(err)); p != nil && p.Status >= http.StatusInternalServerError {
		r.server.log.Error("could not read the archive", "request_id", r.call.id, "table", r.table.String(), "error", err)
	}
	return readProblem(err)
}
